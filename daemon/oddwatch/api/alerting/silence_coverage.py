"""This module works out which firing alerts a silence covers, and warns of matchers that match nothing known."""

from collections import defaultdict
from typing import get_args

from oddwatch.alerts.silences import Silence, SilenceIndex
from oddwatch.api.schemas.silences import CoveredAlertJson, SilenceJson
from oddwatch.model.finding import RANK, Kind
from oddwatch.model.phrases import listed
from oddwatch.report.rule_catalogue import all_rules
from oddwatch.runtime.daemon import Daemon
from oddwatch_collectors.errors import quote


def describe_silences(daemon: Daemon, silences: list[Silence]) -> list[SilenceJson]:
    """Return the silences as the API shows them, each with the alerts that it covers and its warnings."""
    covered = _covered_alerts(daemon, silences)
    known_values = _known_values(daemon)
    return [
        {
            "id": silence.id,
            "matchers": silence.matchers,
            "starts_at": silence.starts_at,
            "ends_at": silence.ends_at,
            "created_by": silence.created_by,
            "comment": silence.comment,
            "alerts": covered.get(silence.id, []),
            "warnings": _warnings(silence, known_values),
            "covers": silence.covers,
        }
        for silence in silences
    ]


def _covered_alerts(daemon: Daemon, silences: list[Silence]) -> dict[str, list[CoveredAlertJson]]:
    """Return the firing alerts that each silence matches, by the silence's id."""
    index = SilenceIndex(silences)
    covered: dict[str, list[CoveredAlertJson]] = defaultdict(list)
    for alert in daemon.router.alerts():
        event, findings = alert.event, alert.shown
        # The muted nodes are counted by the silence's id, and then by the finding's id.
        muted_counts: dict[str, dict[str, int]] = defaultdict(dict)
        for finding in findings:
            for silence in index.candidates(finding):
                if nodes := silence.muted_nodes(event, finding):
                    muted_counts[silence.id][finding.id] = len(nodes)
        paging = [finding for finding in findings if finding.severity != "info"] or findings
        for silence_id, counts in muted_counts.items():
            covered[silence_id].append(
                {
                    "id": event.id,
                    "stream": event.stream,
                    "summary": event.summary,
                    "severity": event.severity,
                    "whole": all(counts.get(finding.id) == len(finding.places) for finding in paging),
                }
            )
    return covered


def _known_values(daemon: Daemon) -> dict[str, set[str]]:
    """Return the values that exist for each name of a matcher. Nodes and sensors are known only after a first step."""
    values = {
        "stream": set(daemon.workers),
        "kind": {*get_args(Kind)},
        "rule": {*all_rules()},
        "severity": {*RANK},
    }
    if frames := [worker.status.latest.frame for worker in daemon.workers.values() if worker.status.latest]:
        values["entity"] = {entity for frame in frames for entity in frame.entities}
        values["entity"] |= {entity for alert in daemon.router.alerts() for entity in alert.event.entities}
        values["sensor"] = {sensor.name for frame in frames for sensor in frame.sensors}
        for label in ("rack", "group"):
            values[label] = {labels.get(label, "") for frame in frames for labels in frame.labels}
    return values


def _warnings(silence: Silence, known_values: dict[str, set[str]]) -> list[str]:
    """Return a sentence for each matcher that matches no known value, or that lists a node which is not known."""
    warnings = []
    for matcher in silence.matchers:
        values = known_values.get(matcher.name)
        if values is None or matcher.value in values:
            continue
        nodes = matcher.node_set
        if nodes is not None and not nodes.patterns:
            unknown = sorted(nodes.names - values)
        else:
            unknown = [] if any(map(matcher.stands_for, values)) else [matcher.value]
        if unknown:
            noun = "node" if matcher.name == "entity" else matcher.name
            warnings.append(f"No known {noun} matches {listed(map(quote, unknown))}.")
    return warnings
