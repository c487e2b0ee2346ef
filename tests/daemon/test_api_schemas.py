"""These tests hold the API's real replies and websocket messages to the schemas in its OpenAPI document.

Validation is strict: a missing field fails, and so does a field that is not declared.
"""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator, ValidationError, validators

from oddwatch.api.openapi import openapi_document
from oddwatch_collectors.times import MINUTE_MS, format_time, now_ms, parse_time
from tests.rig.daemon import FLEET, FLIGHTS, Oddwatch
from tests.rig.knock_on import storm_with_rotations
from tests.rig.programs import eventually

# With so long an interval, each simulator sends its healthy past and then waits.
SIMULATED = """
[[stream]]
name = "cluster"
step = "2m"
grace = 0.05
slurm = {}
collector = [{ type = "simulator", nodes = 50, interval = "1d" }]

[[stream]]
name = "flights"
preset = "flights"
grace = 0.05
collector = [{ type = "simulator", interval = "1d" }]

[[stream]]
name = "storm"
preset = "flights"
grace = 0.05
"""
STREAM = "/api/v1/streams/{name}"
REF_PREFIX = "#/components/schemas/"


class Checker:
    """`Checker` validates a daemon's replies, and records the routes and the schemas that it has seen."""

    def __init__(self, live=None):
        self.live = live
        self.document = json.loads(json.dumps(openapi_document()))
        self.routes_seen = set()
        self.schemas_seen = set()
        for schema in self.document["components"]["schemas"].values():
            schema.setdefault("additionalProperties", False)
        self._validator = validators.extend(Draft202012Validator, {"$ref": self._follow_reference})

    def _follow_reference(self, validator, reference, instance, _):
        name = reference.removeprefix(REF_PREFIX)
        errors = list(validator.descend(instance, self.document["components"]["schemas"][name]))
        if not errors:
            self.schemas_seen.add(name)
        return errors

    def validate(self, instance, schema):
        self._validator(schema).validate(instance)
        return instance

    def call(self, method, route, *, status=200, json=None, content=None, headers=None, **parameters):
        """Make a request, and return its validated reply. The parameters that the route names go into its path."""
        parameters.setdefault("name", "cluster")
        query = {key: value for key, value in parameters.items() if key != "name" and f"{{{key}}}" not in route}
        path = route.format(**parameters)
        reply = self.live.http.request(method, path, params=query, json=json, content=content, headers=headers)
        assert reply.status_code == status, reply.text
        responses = self.document["paths"][route][method.lower()]["responses"]
        declared = responses[str(status) if reply.is_success else "default"]
        if reply.is_success:
            self.routes_seen.add((method, route))
        if status == 204:
            return None
        return self.validate(reply.json(), declared["content"]["application/json"]["schema"])

    def get(self, route, **parameters):
        return self.call("GET", route, **parameters)

    def check_message(self, message):
        """Validate a text message of the websocket, or the head of a binary frame."""
        schemas = self.document["x-websockets"][f"{STREAM}/live"]
        if isinstance(message, bytes):
            head = message[4 : 4 + int.from_bytes(message[:4], "little")]
            return self.validate(json.loads(head), schemas["binary_head"])
        return self.validate(json.loads(message), schemas["text"])


def operations():
    paths = openapi_document()["paths"]
    return {(method.upper(), route): operation for route in paths for method, operation in paths[route].items()}


def successful_json_schema(operation):
    for status in ("200", "201"):
        if body := operation["responses"].get(status, {}).get("content", {}).get("application/json"):
            return body["schema"]
    return None


def references_in(schema, found):
    """Add to `found` the names of all the schemas that a schema refers to, directly or not."""
    for piece in json.dumps(schema).split(REF_PREFIX)[1:]:
        if (name := piece.partition('"')[0]) not in found:
            found.add(name)
            references_in(openapi_document()["components"]["schemas"][name], found)


def overheat_a_gpu(api):
    """Repeat the simulator's last step with one job's GPU too hot until an alert fires, and return that alert."""
    frame = api.get(f"{STREAM}/frame")
    sensors = [sensor["name"] for sensor in frame["sensors"]]
    readings = {
        node: {sensor: value for sensor, value in zip(sensors, row, strict=True) if value is not None}
        for node, row in zip(frame["names"], frame["values"], strict=True)
    }
    busy = [node for job in api.get(f"{STREAM}/jobs") for node in job["entities"]]
    node = next(node for node in busy if "gpu0_temp" in readings[node])
    readings[node]["gpu0_temp"] += 20
    for number in range(1, 30):
        time = format_time(parse_time(frame["time"]) + 2 * number * MINUTE_MS)
        api.live.feed([[{"time": time, "node": name} | values for name, values in readings.items()]])
        api.get("/api/v1/alerts/pending")
        if alerts := [alert for alert in api.get("/api/v1/alerts", stream="cluster") if node in alert["entities"]]:
            return alerts[0]
    pytest.fail("the hot GPU raised no alert")


def read_steps(api, name):
    """Call the routes that read the stored steps of either kind of stream."""
    frame = api.get(f"{STREAM}/frame", name=name)
    entity = frame["names"][0]
    sensors = [sensor["name"] for sensor in frame["sensors"]][:2]
    for route in ("", "/times", "/span", "/baseline"):
        api.get(STREAM + route, name=name)
    for brief in (False, True):
        api.get(f"{STREAM}/steps", name=name, brief=brief, limit=1)
    api.get(f"{STREAM}/series", name=name, entity=entity, limit=2)
    api.get(f"{STREAM}/checks", name=name, entity=entity)
    api.get(f"{STREAM}/trend", name=name, entity=entity, points=4)
    api.get(f"{STREAM}/plot", name=name, sensor=sensors, without=entity)
    api.get(f"{STREAM}/outliagnostics", name=name, sensor=sensors, limit=2)
    api.get(f"{STREAM}/outliagnostics/period", name=name, sensor=sensors, tiles=2)
    api.check_message(api.live.http.get(f"/api/v1/streams/{name}/frame?format=binary").content)


def read_alerts(api):
    for alert in api.get("/api/v1/alerts"):
        api.get("/api/v1/alerts", time=alert["time"])
    api.get("/api/v1/alerts/events")
    for incident in api.get("/api/v1/incidents")["incidents"]:
        api.get("/api/v1/incidents/{incident_id}", incident_id=incident["id"])
    api.get(f"{STREAM}/health")
    api.get(f"{STREAM}/hardware")
    api.get("/api/v1/silences")
    api.get("/api/v1/quality")


def act_on(api, alert):
    remark = {"created_by": "ada", "comment": "checked"}
    verdict = "/api/v1/incidents/{incident_id}/verdict"
    api.get("/api/v1/health", node=alert["entities"][0])
    api.call("POST", "/api/v1/alerts/{alert_id}/ack", alert_id=alert["id"], json=remark)
    silence = {"matchers": [{"name": "stream", "value": "cluster"}], "duration": "1h"}
    api.call("POST", "/api/v1/silences/preview", json=silence)
    api.call("POST", "/api/v1/silences", json=silence, status=201)
    api.call("POST", "/api/v1/alerts/{alert_id}/silence", alert_id=alert["id"], json={"duration": 60}, status=201)
    read_alerts(api)
    api.call("DELETE", "/api/v1/alerts/{alert_id}/ack", alert_id=alert["id"])
    api.call("POST", "/api/v1/incidents/{incident_id}/repair", incident_id=alert["id"], json=remark)
    read_alerts(api)
    api.call("DELETE", "/api/v1/incidents/{incident_id}/repair", incident_id=alert["id"])
    api.call("POST", "/api/v1/alerts/{alert_id}/accept", alert_id=alert["id"], json=remark, status=204)
    api.get("/api/v1/acceptances")
    api.call("POST", verdict, incident_id=alert["id"], json=remark | {"verdict": "false"})
    read_alerts(api)
    api.call("DELETE", verdict, incident_id=alert["id"])
    api.get("/api/v1/audit")


def use_slurm(api):
    api.get(f"{STREAM}/nodes")
    for job in api.get(f"{STREAM}/jobs"):
        api.get(f"{STREAM}/jobs/{{job_id}}", job_id=job["id"])
    api.call("POST", f"{STREAM}/actions/reset")
    api.get(f"{STREAM}/actions")


def use_records(api):
    note = {"text": "Thunderstorms", "time": api.live.status("flights")["time"]}
    api.call("POST", f"{STREAM}/notes", name="flights", json=note)
    for route in ("records", "records/about", "records/distributions", "notes", "tags", "qcats", "board"):
        api.get(f"{STREAM}/{route}", name="flights", limit=5)
    api.get(f"{STREAM}/notes/counts", name="flights")
    busiest = api.get(f"{STREAM}/present", name="flights")["airports"][0]["code"]
    api.get(f"{STREAM}/board", name="flights", airport=busiest)
    api.get(f"{STREAM}/records/aggregate", name="flights", by=["carrier", "delay:120"])
    spec = {"given": ["origin"], "vary": {"delay": 15}, "where": {"hour": {"min": 6}}}
    api.call("POST", f"{STREAM}/qcats/preview", name="flights", json=spec)
    api.call("PUT", f"{STREAM}/qcats/{{qcat}}", name="flights", qcat="mine", json=spec)
    api.call("POST", f"{STREAM}/qcats/{{qcat}}/activate", name="flights", qcat="mine")
    api.get(f"{STREAM}/qcats/{{qcat}}/contexts", name="flights", qcat="mine", limit=5000)


def use_knock_on(api):
    api.call("POST", f"{STREAM}/ingest", name="storm", json=storm_with_rotations(stop=33))
    eventually(lambda: api.get(f"{STREAM}/knock-on", name="storm")["total"])
    api.get(f"{STREAM}/board", name="storm", airport="CPH")
    eventually(lambda: any("knock_on" in alert for alert in api.get("/api/v1/alerts")))


def send_readings(api):
    api.call("POST", f"{STREAM}/ingest", json=[])
    api.call("POST", f"{STREAM}/ingest", content="{", status=400)
    api.call("POST", f"{STREAM}/ingest", name="missing", status=404)
    api.call("POST", "/write", content="no fields", status=400)
    api.get("/ping", verbose="true")
    for method in ("GET", "POST"):
        api.call(method, "/query", q="CREATE DATABASE x; SHOW DATABASES")
    histogram = {"name": "latency", "histogram": {"dataPoints": [{"count": "1"}]}}
    export = {"resourceMetrics": [{"scopeMetrics": [{"metrics": [histogram]}]}]}
    api.call("POST", "/v1/metrics", json={})
    api.call("POST", f"{STREAM}/v1/metrics", json=export)
    api.call("POST", "/v1/metrics", content="text", status=415)


def use_service(api, token):
    api.get("/api/v1/status")
    api.get("/api/v1/streams")
    api.get("/api/v1/session")
    api.call("POST", "/api/v1/session", json={"token": token})
    api.get(f"{STREAM}/steps", limit=0, status=422)
    # Only two crashes would set a real input aside.
    with closing(sqlite3.connect(api.live.folder / "state/state.db", timeout=30)) as database, database:
        database.execute("INSERT INTO set_aside VALUES ('cluster', '1-1', ?, 1, x'')", (now_ms(),))
    api.get(f"{STREAM}/set-aside")


def has_settled(live):
    """Return whether both simulators have sent what they send before their first wait."""
    return live.status()["steps"] > 120 and live.get("streams/flights/present", limit=1)["open"]


def test_every_json_route_and_websocket_message_matches_its_schema(tmp_path, receiver):
    token = "admin-token-0123456789"
    config = f'{SIMULATED}\n[[notifier]]\ntype = "webhook"\nurl = "{receiver.url}"\n'
    server = f'tokens.admin = "{token}"\nproxy.trusted = ["127.0.0.1"]'
    with Oddwatch(tmp_path, config, server, token=token) as live:
        api = Checker(live)
        eventually(lambda: has_settled(live))
        with live.socket(additional_headers={"Authorization": f"Bearer {token}"}, max_queue=None) as socket:
            api.check_message(socket.recv())
            act_on(api, overheat_a_gpu(api))
            while api.check_message(socket.recv(timeout=10)).get("outcome") != "accepted":
                pass
        for name in ("cluster", "flights"):
            read_steps(api, name)
        use_slurm(api)
        use_records(api)
        use_knock_on(api)
        send_readings(api)
        use_service(api, token)

    json_routes = {route for route, operation in operations().items() if successful_json_schema(operation)}
    assert json_routes - api.routes_seen == set()
    # An empty list matches any schema, so each schema must also have had an instance. Only Ray has shards, and no
    # node here fails twice or has a part replaced.
    declared = set()
    references_in([operation["responses"] for operation in operations().values()], declared)
    references_in(openapi_document()["x-websockets"], declared)
    assert declared - api.schemas_seen <= {"ShardStatus", "RepeatOffender", "Replacement"}


def test_what_the_first_release_stored_matches_the_schemas(daemon, tmp_path):
    shutil.unpack_archive(Path(__file__).parent / "stored/format-1-1/store.tar.gz", tmp_path / "daemon/state")
    api = Checker(daemon(FLEET + FLIGHTS, server='retention = "10000w"'))
    read_alerts(api)
    for name in ("cluster", "flights"):
        read_steps(api, name)
    assert {"AlertEvent", "Evidence", "FiringAlert"} <= api.schemas_seen


@pytest.mark.slow
def test_every_route_declares_its_reply_and_has_a_summary():
    for route, operation in operations().items():
        assert successful_json_schema(operation) != {}, route
        assert operation["summary"].endswith("."), route


@pytest.mark.parametrize("session", [{"scope": None}, {"scope": None, "protected": True, "user": "ada"}])
def test_a_missing_or_undeclared_field_fails_validation(session):
    with pytest.raises(ValidationError):
        Checker().validate(session, {"$ref": f"{REF_PREFIX}Session"})
