"""This module upgrades the records in a checkpoint from each released version to the next, as they are loaded.

The upgrade steps use only stored tags and field names, so renaming a class or an attribute does not affect them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np

from oddwatch_collectors.times import SECOND_MS

Fields = dict[str, Any]

_DEFAULT_INTERVAL_S = 60.0
"""A checkpoint of version 1 that has seen no gap between steps is assumed to have this interval."""


@dataclass(frozen=True, slots=True)
class SavedRecord:
    """A saved record is a decoded record that has not yet been upgraded or turned into an object."""

    tag: str
    version: int
    fields: Fields


def upgraded(saved: SavedRecord, version: int) -> Fields:
    """Return a record's fields at `version`, or raise ValueError if the record is from a later release.

    A record is upgraded before the records within it, so a step may upgrade those too where it needs their fields.
    """
    if saved.version > version:
        raise ValueError(f"a {saved.tag} of version {saved.version} is from a later Oddwatch")
    fields = saved.fields
    for step in range(saved.version, version):
        fields = _STEPS[saved.tag, step](fields)
    return fields


def _fleet_engine_1(old: Fields) -> Fields:
    """Version 1 counted in steps, and its baselines had no causes, so they are dropped and relearned from history."""
    gaps = [gap / SECOND_MS for gap in old["gaps"]]
    interval = median(gaps) if gaps else _DEFAULT_INTERVAL_S
    clock = SavedRecord("clock", 1, {"time": old["time"], "count": old["count"], "gaps": gaps})
    layout = {name: old[name] for name in ("entities", "columns", "reported", "units", "last_heard", "last_read")}
    silent, faulty = (old["detectors"][name].fields for name in ("silent", "sensor_fault"))
    detectors = {
        "silent": SavedRecord(
            "silent",
            2,
            {
                "outage": _outage_1(silent["outage"].fields, interval),
                "last": silent["last"],
                "quiet": interval * silent["outage"].fields["run"],
            },
        ),
        "sensor_fault": SavedRecord("sensor_fault", 1, {"outage": _outage_1(faulty["outage"].fields, interval)}),
    }
    observer = {
        "clock": clock,
        "layout": SavedRecord("layout", 1, layout),
        "percent_fans": old["percent_fans"],
        "entropy": old["entropy"],
        "detectors": detectors,
    }
    return {"observer": SavedRecord("observer", 1, observer), "alerts": old["alerts"], "unlearned": True}


def _outage_1(old: Fields, interval: float) -> SavedRecord:
    """Version 1 measured an outage in steps, which become seconds."""
    return SavedRecord("outage", 2, old | {"lasted": old["run"].astype(np.float64) * interval})


def _alert_manager_1(old: Fields) -> Fields:
    """Version 1 keyed conditions by kind instead of by rule.

    A firing condition goes to a rule that can see it end. A pending condition is dropped, and will be found again.
    """
    step = old["conditions"].fields["step"]
    active, keys = {}, {}
    for key, condition in old["conditions"].fields["active"].items():
        if condition.fields["firing"]:
            finding = condition.fields["finding"].fields
            rule = _rule_1(finding)
            keys[key] = rule, finding["subject"]
            fields = {"finding": SavedRecord("finding", 2, finding | {"rule": rule}), "began": 0.0, "calm": 0}
            active[keys[key]] = SavedRecord("condition", 2, condition.fields | fields)
    incidents = {name: _rekeyed(incident, keys, began=0.0) for name, incident in old["incidents"].items()}
    conditions = SavedRecord("conditions", 2, {"active": active, "clock": SavedRecord("clock", 1, {"count": step})})
    return {"conditions": conditions, "incidents": incidents, "provisional": True}


def _rekeyed(incident: SavedRecord, new_keys: dict[Any, Any], **added: Any) -> SavedRecord:
    """Return an incident with the new keys of its members. A member that has no new key is dropped."""
    members = [new_keys[key] for key in incident.fields["members"] if key in new_keys]
    return SavedRecord("incident", 2, incident.fields | added | {"members": members})


def _rule_1(finding: Fields) -> str:
    """Return the rule that now reports what a finding of version 1 did."""
    if finding["kind"] not in ("degraded", "outlier"):
        return str(finding["kind"])
    if finding["sensor_kind"] == "fan":
        if finding["lasting"]:
            return "stopped_fan"
        return "odd_cooling" if len(finding["sensors"]) > 1 else "odd_fan"
    return {"temperature": "hot_part", "ambient": "warm_inlet"}.get(finding["sensor_kind"], "unexplained")


def _alert_manager_2(old: Fields) -> Fields:
    """Version 2 had one finding for all the parts of a node, keyed by its rule and subject.

    Such a finding gets the part `?`, until its rule reports it again part by part. The journal is replayed by rules
    that may open an incident at another step, so the state is provisional until the announced ids are adopted.
    """
    conditions = old["conditions"].fields
    active, keys = {}, {}
    for key, condition in conditions["active"].items():
        finding = condition.fields["finding"].fields
        is_outage = "stopped reporting together" in finding["summary"]
        has_parts = finding["kind"] in ("degraded", "outlier", "limit", "sensor_fault")
        part = "?" if is_outage or (has_parts and key[0] not in ("straggler", "breaker", "frozen_controller")) else ""
        keys[key] = *key, f"{part} {finding.get('cause', '')}".strip()
        fields = {
            "finding": SavedRecord("finding", 2, finding | {"part": part}),
            "raised": condition.fields["since"] if condition.fields["firing"] else 0,
            "shown_gone": condition.fields["calm"] > 0,
        }
        active[keys[key]] = SavedRecord("condition", 2, condition.fields | fields)
    cleared = {(*key, ""): when for key, when in conditions.get("cleared", {}).items()}
    incidents = {name: _rekeyed(incident, keys) for name, incident in old["incidents"].items()}
    upgraded_conditions = SavedRecord("conditions", 2, conditions | {"active": active, "cleared": cleared})
    return {"conditions": upgraded_conditions, "incidents": incidents, "provisional": True}


def _outage_2(old: Fields) -> Fields:
    """Version 2 knew only one set of silent nodes. That set becomes an outage whose start is not known."""
    return old | {"began": np.where(old["crowd"], 0.0, np.nan)}


def _gpu_error_1(old: Fields) -> Fields:
    """Version 2 has three more fields in each cell, which start as unknown."""
    wider = {name: np.pad(cells, ((0, 0), (0, 3)), constant_values=np.nan) for name, cells in old["cells"].items()}
    return {"cells": wider}


def _assembler_1(old: Fields) -> Fields:
    """Version 2 makes records of the nodes' clocks and of each open window."""
    clocks = SavedRecord("clocks", 1, {"cells": old["clocks"], "count": old["count"]})
    windows = {
        number: SavedRecord("window", 1, {"parts": parts, "opened": old["opened"][number], "begun": parts[0][1]})
        for number, parts in old["windows"].items()
    }
    return old | {"clocks": clocks, "windows": windows}


def _watch_1(old: Fields) -> Fields:
    """Version 1 held its baselines itself, and had totals of surprisal and of the measure, which are not needed now.

    Its totals began with seven columns, among them all, bad and failed records. A recent step's totals now begin with
    five grades, of which the first is fine, the third late and the last failed. Causes and reasons follow in both.
    """
    kept = {name: old[name] for name in ("entities", "days", "age") if name in old}
    baselines = SavedRecord("entity_baselines", 1, kept | {"totals": old["usual"][:, [0, 3, 4]]})
    recent = []
    for number, entities, totals in old["recent"]:
        (count, bad, failed), none = totals[:, [0, 3, 4]].T, np.zeros(len(totals))
        recent.append(
            (number, entities, np.column_stack((count - bad, none, bad - failed, none, failed, totals[:, 7:])))
        )
    return old | {"baselines": baselines, "recent": recent}


_STEPS: dict[tuple[str, int], Callable[[Fields], Fields]] = {
    ("assembler", 1): _assembler_1,
    ("fleet_engine", 1): _fleet_engine_1,
    ("alert_manager", 1): _alert_manager_1,
    ("alert_manager", 2): _alert_manager_2,
    ("outage", 2): _outage_2,
    ("gpu_error", 1): _gpu_error_1,
    ("watch", 1): _watch_1,
}
"""This maps a tag and a version to the function that returns the fields of the next version."""
