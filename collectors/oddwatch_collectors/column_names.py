"""What sources call the fields that are not sensors, each list with the likeliest name first."""

import re

TIME = ("time", "timestamp", "datetime", "date_time", "time_stamp", "ts", "date", "epoch", "month", "year")
ENTITY = ("node", "entity", "hostname", "host", "node_name", "nodename", "server", "instance", "machine")
NODE = (*ENTITY, "host_name")
FOR_NODE = (
    *("host_hostname", "server_name", "node_id", "nodeid", "host_id", "machine_id", "machineid"),
    *("machine_name", "kubernetes_node", "fqdn", "xname", "source", "agent_host"),
)
"""In a file, the heading of the nodes' names, and what stands for them where there is none."""
SENSOR = ("sensor", "metric", "sensor_name", "metric_name", "field", "variable", "measurement")
VALUE = ("value", "reading", "val")
UNIT = ("unit", "units")
NUMERIC_LABELS = frozenset({"rack", "chassis", "slot", "row", "group", "id", "job_id", "jobid"})

MISSING = frozenset(
    {"", "-", "--", "\u2013", "\u2014", "?", ".", "na", "n/a", "n.a.", "#n/a", "#na", "nan", "-nan", "<na>"}
    | {"null", "(null)", "\\n", "none", "nil", "missing", "no reading", "undefined", "unknown"}
)
"""Spellings of "no reading", in lower case."""
_WITH_PORT = re.compile(r"(?:\[(.+)\]|([^:]+)):\d+")


def key(heading: str) -> str:
    """A heading as the lists above spell it: `Node Name` and `_time (UTC)` give `node_name` and `time`."""
    return re.sub(r"[\W_]+", "_", re.sub(r"\(.*\)|\[.*\]", "", heading).lower()).strip("_")


def without_port(instance: str) -> str:
    """The host of a Prometheus `instance`."""
    return match[1] or match[2] if (match := _WITH_PORT.fullmatch(instance)) else instance
