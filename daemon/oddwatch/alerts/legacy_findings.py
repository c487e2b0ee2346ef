"""This module carries over the findings of an earlier release, which kept one finding for all the parts of a node."""

from collections import defaultdict
from collections.abc import Iterable

from msgspec.structs import replace

from oddwatch.alerts.conditions import Condition
from oddwatch.alerts.incident import Incident
from oddwatch.model.finding import UNKNOWN_PART, Finding, Key, RuleResult, finding_id


def split_by_part(active: dict[Key, Condition], incidents: Iterable[Incident], results: list[RuleResult]) -> None:
    """Replace each whole-node condition with a copy for every part that its rule reports in `results`.

    The copies keep the condition's state and its place in its incident, so nothing fires a second time.
    """
    legacy = {key[:2]: condition for key, condition in active.items() if condition.finding.part == UNKNOWN_PART}
    if not legacy:
        return
    successors: dict[Key, list[Key]] = defaultdict(list)
    for result in results:
        for finding in result.findings:
            old = legacy.get(finding.key[:2])
            if old and finding.key not in active and _continues(finding, old.finding):
                active[finding.key] = replace(old, finding=finding)
                successors[old.finding.key].append(finding.key)
    if not successors:
        return
    for key in successors:
        del active[key]
    for incident in incidents:
        incident.members = [new for key in incident.members for new in successors.get(key, [key])]
        for key in successors:
            incident.worst.pop(finding_id(key), None)


def _continues(finding: Finding, old: Finding) -> bool:
    same_sensor = not old.sensors or not set(finding.sensors).isdisjoint(old.sensors)
    return same_sensor and finding.cause == old.cause
