"""This module checks that the optional libraries for OTLP, Kafka, NATS or Ray are installed when one is needed."""

from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec

from oddwatch_collectors.errors import InputError

_EXTRAS = {
    "otlp": ("OTLP", ["opentelemetry.proto.metrics.v1.metrics_pb2"]),
    "kafka": ("Kafka", ["aiokafka"]),
    "nats": ("NATS", ["nats", "nkeys"]),
    "ray": ("Scoring on Ray", ["ray"]),
}


class MissingExtraError(InputError):
    """`MissingExtraError` names an extra that is not installed, and the command that installs it."""


def require(extra: str, *, load: bool = True) -> None:
    """Import an extra's libraries, or only look for them if `load` is false. Raises MissingExtraError."""
    purpose, modules = _EXTRAS[extra]
    with suppress(ImportError):
        if all(map(import_module if load else find_spec, modules)):
            return
    raise MissingExtraError(f"{purpose} needs an extra; install it with: pip install 'oddwatch[{extra}]'")
