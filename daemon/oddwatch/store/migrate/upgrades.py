"""From each released version of a record to the next. These know stored names only, and no class."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np

Fields = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Saved:
    tag: str
    version: int
    fields: Fields


def upgraded(saved: Saved, version: int) -> Fields:
    """A record is upgraded before those within it, so it may bring them up too where they need its fields."""
    if saved.version > version:
        raise ValueError(f"a {saved.tag} of version {saved.version} is from a later Oddwatch")
    fields = saved.fields
    for step in range(saved.version, version):
        fields = _STEPS[saved.tag, step](fields)
    return fields


def _fleet_engine_1(old: Fields) -> Fields:
    """Version 1 counted in steps, and its baselines knew no causes. They are dropped, to be learned from history."""
    gaps = [gap / 1000 for gap in old["gaps"]]
    interval = median(gaps) if gaps else 60.0
    clock = Saved("clock", 1, {"time": old["time"], "count": old["count"], "gaps": gaps})
    layout = {name: old[name] for name in ("entities", "columns", "reported", "units", "last_heard", "last_read")}
    silent, faulty = (old["detectors"][name].fields for name in ("silent", "sensor_fault"))
    detectors = {
        "silent": Saved(
            "silent",
            2,
            {
                "outage": _outage_1(silent["outage"].fields, interval),
                "last": silent["last"],
                "quiet": interval * silent["outage"].fields["run"],
            },
        ),
        "sensor_fault": Saved("sensor_fault", 1, {"outage": _outage_1(faulty["outage"].fields, interval)}),
    }
    observer = {
        "clock": clock,
        "layout": Saved("layout", 1, layout),
        "percent_fans": old["percent_fans"],
        "entropy": old["entropy"],
        "detectors": detectors,
    }
    return {"observer": Saved("observer", 1, observer), "alerts": old["alerts"], "unlearned": True}


def _outage_1(old: Fields, interval: float) -> Saved:
    return Saved("outage", 2, old | {"lasted": old["run"].astype(np.float64) * interval})


def _alert_manager_1(old: Fields) -> Fields:
    """Conditions were keyed by kind. One that fires is left to a rule that can see it pass; one that is pending is
    found again.
    """
    step, active, keys = old["conditions"].fields["step"], {}, {}
    for key, condition in old["conditions"].fields["active"].items():
        if condition.fields["firing"]:
            finding = condition.fields["finding"].fields
            rule = _rule_1(finding)
            keys[key] = rule, finding["subject"]
            fields = {"finding": Saved("finding", 2, finding | {"rule": rule}), "began": 0.0, "calm": 0}
            active[keys[key]] = Saved("condition", 2, condition.fields | fields)
    incidents = {
        name: Saved(
            "incident", 2, i.fields | {"began": 0.0, "members": [keys[k] for k in i.fields["members"] if k in keys]}
        )
        for name, i in old["incidents"].items()
    }
    conditions = Saved("conditions", 2, {"active": active, "clock": Saved("clock", 1, {"count": step})})
    return {"conditions": conditions, "incidents": incidents, "provisional": True}


def _rule_1(finding: Fields) -> str:
    if finding["kind"] not in ("degraded", "outlier"):
        return str(finding["kind"])
    if finding["sensor_kind"] == "fan":
        return "stopped_fan" if finding["lasting"] else "odd_cooling" if len(finding["sensors"]) > 1 else "odd_fan"
    return {"temperature": "hot_part", "ambient": "warm_inlet"}.get(finding["sensor_kind"], "unexplained")


def _alert_manager_2(old: Fields) -> Fields:
    """Version 2 had one finding for all the parts of a node, keyed by its rule and subject.

    Such a finding gets the part `?`, until its rule reports it again part by part. The journal is replayed by rules
    that may open an incident at another step, so the state is provisional until the announced ids are adopted.
    """
    conditions, active, keys = old["conditions"].fields, {}, {}
    for key, condition in conditions["active"].items():
        finding = condition.fields["finding"].fields
        is_outage = "stopped reporting together" in finding["summary"]
        has_parts = finding["kind"] in ("degraded", "outlier", "limit", "sensor_fault")
        part = "?" if is_outage or (has_parts and key[0] not in ("straggler", "breaker", "frozen_controller")) else ""
        keys[key] = *key, f"{part} {finding.get('cause', '')}".strip()
        fields = {
            "finding": Saved("finding", 2, finding | {"part": part}),
            "raised": condition.fields["since"] if condition.fields["firing"] else 0,
            "shown_gone": condition.fields["calm"] > 0,
        }
        active[keys[key]] = Saved("condition", 2, condition.fields | fields)
    cleared = {(*key, ""): when for key, when in conditions.get("cleared", {}).items()}
    incidents = {
        name: Saved(
            "incident", 2, one.fields | {"members": [keys[key] for key in one.fields["members"] if key in keys]}
        )
        for name, one in old["incidents"].items()
    }
    upgraded_conditions = Saved("conditions", 2, conditions | {"active": active, "cleared": cleared})
    return {"conditions": upgraded_conditions, "incidents": incidents, "provisional": True}


def _outage_2(old: Fields) -> Fields:
    """Version 2 knew only one crowd. It becomes an outage whose start is not known."""
    return old | {"began": np.where(old["crowd"], 0.0, np.nan)}


def _gpu_error_1(old: Fields) -> Fields:
    """Each cell gains three fields, which start as unknown."""
    wider = {name: np.pad(own, ((0, 0), (0, 3)), constant_values=np.nan) for name, own in old["cells"].items()}
    return {"cells": wider}


def _assembler_1(old: Fields) -> Fields:
    clocks = Saved("clocks", 1, {"cells": old["clocks"], "count": old["count"]})
    windows = {
        number: Saved("window", 1, {"parts": parts, "opened": old["opened"][number], "begun": parts[0][1]})
        for number, parts in old["windows"].items()
    }
    return old | {"clocks": clocks, "windows": windows}


_STEPS: dict[tuple[str, int], Callable[[Fields], Fields]] = {
    ("assembler", 1): _assembler_1,
    ("fleet_engine", 1): _fleet_engine_1,
    ("alert_manager", 1): _alert_manager_1,
    ("alert_manager", 2): _alert_manager_2,
    ("outage", 2): _outage_2,
    ("gpu_error", 1): _gpu_error_1,
}
