"""This module lists every rule that can raise a finding, with what the rule finds and what an operator should check.

The incident pages take their advice from here, and the rule names in the config and in silences are checked against
this list. A detector describes itself on its class, so only the rules that have no detector are written out here.
"""

from dataclasses import dataclass

from oddwatch.fleet.detectors import GROUP_DETECTORS, STREAM_DETECTORS
from oddwatch.fleet.detectors.base import Detector
from oddwatch.fleet.detectors.silent import Silent
from oddwatch.fleet.detectors.straggler import Stragglers
from oddwatch.model.finding import Kind


@dataclass(frozen=True, slots=True)
class RuleInfo:
    """A `RuleInfo` describes one rule for operators."""

    name: str
    kinds: tuple[Kind, ...]
    """The rule's findings are of these kinds."""
    description: str
    """This sentence says what the rule finds."""
    advice: str
    """The advice says what to check when the rule fires."""
    has_margin: bool = False
    """This is true if the rule has a threshold that `margin` in a `[[stream.rule]]` can scale."""
    streams: tuple[str, ...] = ("fleet",)
    """Streams of these kinds have the rule."""

    @property
    def strength_is_ratio(self) -> bool:
        """Return whether a finding's strength says which margin would have kept it from firing."""
        return self.has_margin and self.name not in _STRENGTH_GIVES_NO_MARGIN


_STRENGTH_GIVES_NO_MARGIN = "fleet_shift", "widening", "stuck_sensor", "rising_errors", "unexplained"
"""`unexplained` gives the strength of its first test to fire, not of its strongest. The others give a constant."""
_EVERY_STREAM = "fleet", "records"
_DISRUPTION_ADVICE = "For an airport, see its board and its notes. For a carrier, see at which airports it is hit."
_RULES_WITHOUT_DETECTOR = (
    # `alerts.input_loss` raises this rule.
    RuleInfo(
        name="loss",
        kinds=("silent",),
        description="A stream keeps losing input before scoring it, or has quarantined input that stopped the daemon.",
        advice=Silent.advice,
        streams=_EVERY_STREAM,
    ),
    # `fleet.slurm_policy` raises this rule.
    RuleInfo(
        name="breaker",
        kinds=("limit",),
        description="Oddwatch has stopped acting on Slurm, because it reached its cap on actions.",
        advice="See why so many nodes were to be drained, and then run `oddwatch actions reset`.",
    ),
    # The `records` package raises these two rules.
    RuleInfo(
        name="disruption",
        kinds=("disruption",),
        description="Far more of an airport's or a carrier's flights are late or cancelled than in its baseline.",
        advice=_DISRUPTION_ADVICE,
        has_margin=True,
        streams=("records",),
    ),
    RuleInfo(
        name="foreseen",
        kinds=("disruption",),
        description="Unusually many of an airport's or a carrier's coming flights are already cancelled.",
        advice=_DISRUPTION_ADVICE,
        has_margin=True,
        streams=("records",),
    ),
)
_ADVICE_BY_KIND = {
    "outlier": "Compare the sensor with its neighbours', and check that the node is in the right peer group.",
    "degraded": "Ask what changed on the node when this began: its hardware, firmware, place or work.",
}
"""This advice is for evidence whose rule is not known. Every other kind has a rule of the same name."""


def all_rules() -> dict[str, RuleInfo]:
    """Return every rule by its name: first the detectors, in the order of their list, and then the other rules."""
    detectors: list[type[Detector]] = [*STREAM_DETECTORS, *GROUP_DETECTORS, Stragglers]
    return {rule.name: rule for rule in (*map(_describe, detectors), *_RULES_WITHOUT_DETECTOR)}


def _describe(detector: type[Detector]) -> RuleInfo:
    # A stream of records that stalls raises the rule `silent` too.
    streams = _EVERY_STREAM if detector is Silent else ("fleet",)
    return RuleInfo(detector.rule, detector.kinds, detector.description, detector.advice, detector.has_margin, streams)


def advice(rule: str, kind: str) -> str:
    """Return what an operator should check for a finding.

    The finding's kind decides where its rule is not known, as in an incident that an earlier release stored.
    """
    rules = all_rules()
    known = rules.get(rule) or rules.get(kind)
    return known.advice if known else _ADVICE_BY_KIND[kind]
