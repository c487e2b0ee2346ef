"""This module builds OTLP requests for tests. They are written in JSON, and OTLP's own library makes the protobuf."""

import json

from google.protobuf.json_format import ParseDict
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest

THEN = 1_700_000_000


def attributes(pairs):
    kinds = {str: "stringValue", int: "intValue", bool: "boolValue"}
    return [{"key": key, "value": {kinds[type(value)]: value}} for key, value in pairs.items()]


def point(value, tags=None, at=0, **more):
    """Return a data point whose time is `at` seconds after THEN."""
    number = {"asInt": str(value)} if isinstance(value, int) else {"asDouble": value}
    return {"timeUnixNano": str((THEN + at) * 10**9), "attributes": attributes(tags or {}), **number, **more}


def gauge(name, unit, *points):
    return {"name": name, "unit": unit, "gauge": {"dataPoints": points}}


def total(name, unit, *points, delta=False, monotonic=True):
    """Return a metric that OTLP calls a sum."""
    data = {"dataPoints": points, "aggregationTemporality": 1 if delta else 2, "isMonotonic": monotonic}
    return {"name": name, "unit": unit, "sum": data}


def as_json(*metrics, resource=None):
    described = {"attributes": attributes({"host.name": "n1"} if resource is None else resource)}
    return json.dumps({"resourceMetrics": [{"resource": described, "scopeMetrics": [{"metrics": metrics}]}]}).encode()


def as_protobuf(*metrics, resource=None):
    return ParseDict(
        json.loads(as_json(*metrics, resource=resource)), ExportMetricsServiceRequest()
    ).SerializeToString()
