"""Silences: made, tried out, listed and ended."""

from collections import defaultdict
from typing import Any, get_args

from fastapi import APIRouter, HTTPException, Response
from pydantic import BaseModel, Field

from oddwatch.alerts.silences import MAX_VALUE, Matcher, Silence, SilenceIndex, node_list
from oddwatch.api.alerting.alerts import Author, Comment, Remark, firing_alert
from oddwatch.api.parameters import Json, TheDaemon, moment
from oddwatch.model.finding import RANK, Kind, RuleName, Severity
from oddwatch.model.phrases import listed
from oddwatch.runtime.daemon import Daemon
from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.hostlist import NodeSet
from oddwatch_collectors.settings import Duration
from oddwatch_collectors.times import LATEST, format_time, now_ms

router = APIRouter(prefix="/api/v1", tags=["alerts"])

_EXAMPLES, _MOST_NAMED = 8, 1000


class Period(Remark):
    starts_at: str | None = Field(None, max_length=64, description="By default, now.")
    ends_at: str | None = Field(None, max_length=64)
    duration: Duration | None = Field(None, description="Seconds, or text like `2h`, in place of `ends_at`.")

    def times(self) -> tuple[int, int]:
        if (self.ends_at is None) == (self.duration is None):
            raise InputError("give either ends_at or duration")
        start = moment(self.starts_at, now_ms())
        end = moment(self.ends_at, min(start + round((self.duration or 0) * 1000), LATEST))
        if end <= max(start, now_ms()):
            raise InputError("a silence must end in the future, and after it starts")
        return start, end


class NewSilence(Period):
    matchers: list[Matcher] = Field(min_length=1, max_length=16)

    def checked(self) -> list[Matcher]:
        try:
            for matcher in self.matchers:
                if matcher.name == "entity" and matcher.node_set is None:
                    NodeSet(matcher.value)
        except ValueError as error:
            raise InputError(str(error)) from None
        return self.matchers


class CoveredAlert(BaseModel):
    id: str
    stream: str
    summary: str
    severity: Severity
    whole: bool = Field(
        description="False if the alert has other findings or nodes, which this silence leaves to page."
    )


class ListedSilence(Silence):
    alerts: list[CoveredAlert] = Field(description="The firing alerts of which it mutes a finding, or will.")
    warnings: list[str] = Field(description="A sentence for each matcher that names something unknown.")


def _covered(daemon: Daemon, silences: list[Silence]) -> dict[str, list[CoveredAlert]]:
    """Return the firing alerts that each silence matches, by the silence's id."""
    index, covered = SilenceIndex(silences), defaultdict(list)
    for alert in daemon.hub.alerts():
        event, muted = alert.event, defaultdict[str, dict[str, int]](dict)
        for finding in (findings := alert.shown):
            for silence in index.candidates(finding):
                if nodes := silence.muted_nodes(event, finding):
                    muted[silence.id][finding.id] = len(nodes)
        paging = [finding for finding in findings if finding.severity != "info"] or findings
        about = {name: getattr(event, name) for name in ("id", "stream", "summary", "severity")}
        for name, counts in muted.items():
            whole = all(counts.get(finding.id) == len(finding.places) for finding in paging)
            covered[name].append(CoveredAlert(**about, whole=whole))
    return covered


def _known_names(daemon: Daemon) -> dict[str, set[str]]:
    """Return the values that each matcher can have. Those of a fleet are known once it has had a step."""
    known = {
        "stream": set(daemon.workers),
        "kind": {*get_args(Kind)},
        "rule": {*get_args(RuleName)},
        "severity": {*RANK},
    }
    if frames := [worker.latest.frame for worker in daemon.workers.values() if worker.latest]:
        known["entity"] = {entity for frame in frames for entity in frame.entities}
        known["entity"] |= {entity for alert in daemon.hub.alerts() for entity in alert.event.entities}
        known["sensor"] = {sensor.name for frame in frames for sensor in frame.sensors}
        for label in ("rack", "group"):
            known[label] = {labels.get(label, "") for frame in frames for labels in frame.labels}
    return known


def _warnings(silence: Silence, known: dict[str, set[str]]) -> list[str]:
    warnings = []
    for matcher in (matcher for matcher in silence.matchers if matcher.name in known):
        nodes, values = matcher.node_set, known[matcher.name]
        if matcher.value in values:
            continue
        if nodes is not None and not nodes.patterns:
            unknown = sorted(nodes.names - values)
        else:
            unknown = [] if any(map(matcher.stands_for, values)) else [matcher.value]
        if unknown:
            what = "node" if matcher.name == "entity" else matcher.name
            warnings.append(f"No known {what} matches {listed(map(quote, unknown))}.")
    return warnings


def _listed(daemon: Daemon, silences: list[Silence]) -> list[ListedSilence]:
    covered, known = _covered(daemon, silences), _known_names(daemon)
    own: list[dict[str, Any]] = [{name: getattr(one, name) for name in Silence.model_fields} for one in silences]
    return [
        ListedSilence(**fields, alerts=covered.get(one.id, []), warnings=_warnings(one, known))
        for one, fields in zip(silences, own, strict=True)
    ]


@router.get("/silences")
def silences(daemon: TheDaemon) -> list[ListedSilence]:
    """Those in force or still to start."""
    return _listed(daemon, daemon.hub.silences())


@router.post("/silences", status_code=201)
def add_silence(daemon: TheDaemon, new: NewSilence) -> ListedSilence:
    return _listed(daemon, [daemon.hub.add_silence(new.checked(), *new.times(), new.created_by, new.comment)])[0]


@router.post("/silences/preview")
def preview_silence(daemon: TheDaemon, new: NewSilence) -> Json:
    """What such a silence would cover: the known nodes, and the alerts that are firing now."""
    now = format_time(now_ms())
    (silence,) = _listed(daemon, [Silence(id="", matchers=new.checked(), starts_at=now, ends_at=now)])
    nodes = [
        node
        for name, worker in daemon.workers.items()
        if (latest := worker.latest)
        for node, labels in zip(latest.frame.entities, latest.frame.labels, strict=True)
        if silence.covers_node(name, node, labels)
    ]
    return Json(
        {
            "covers": silence.covers,
            "nodes": len(nodes),
            "examples": nodes[:_EXAMPLES],
            "alerts": sum(alert.whole for alert in silence.alerts),
            "covered": [alert.model_dump() for alert in silence.alerts],
            "warnings": silence.warnings,
        }
    )


@router.post("/alerts/{alert_id}/silence", status_code=201)
def silence_alert(daemon: TheDaemon, alert_id: str, period: Period) -> ListedSilence:
    """One silence for the alert's nodes, so that it is sent again if it spreads.

    For an outage or a shift, the silence mutes that alert alone, and no other on its nodes.
    """
    event = firing_alert(daemon, alert_id).event
    nodes, matchers = event.entities or event.nodes, [Matcher(name="stream", value=event.stream)]
    value = node_list(nodes)
    if named := 0 < len(value) <= MAX_VALUE and len(nodes) <= _MOST_NAMED:
        matchers.append(Matcher(name="entity", value=value))
    if not (named and event.entities):
        matchers.append(Matcher(name="id", value=event.id))
    return _listed(daemon, [daemon.hub.add_silence(matchers, *period.times(), period.created_by, period.comment)])[0]


@router.delete("/silences/{silence_id}", status_code=204)
def remove_silence(daemon: TheDaemon, silence_id: str, created_by: Author = "", comment: Comment = "") -> Response:
    if not daemon.hub.remove_silence(silence_id, created_by, comment):
        raise HTTPException(404, f"no silence has the id {quote(silence_id)}")
    return Response(status_code=204)
