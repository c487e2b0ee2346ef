"""These schemas describe silences, and the alerts and nodes that a silence covers."""

from typing_extensions import TypedDict

from oddwatch.alerts.silences import Matcher
from oddwatch.model.finding import Severity


class CoveredAlertJson(TypedDict):
    """A covered alert is a firing alert with a finding that a silence mutes."""

    id: str
    stream: str
    summary: str
    severity: Severity
    whole: bool
    """This flag is false if the alert has other findings or nodes, which the silence leaves to page."""


class SilenceJson(TypedDict):
    """A silence stops the notifications of the findings that all its matchers match, for a period."""

    id: str
    matchers: list[Matcher]
    starts_at: str
    ends_at: str
    created_by: str
    comment: str
    alerts: list[CoveredAlertJson]
    """The silence mutes a finding of each of these firing alerts, or will once it starts."""
    warnings: list[str]
    """There is a sentence for each matcher that names something unknown."""
    covers: str
    """This sentence puts the matchers into words."""


class SilencePreviewJson(TypedDict):
    """A preview says what a silence would cover if it were made now."""

    covers: str
    """This sentence puts the matchers into words."""
    nodes: int
    """This many known nodes match."""
    examples: list[str]
    """These are the first eight nodes that match."""
    alerts: int
    """This many firing alerts would be muted entirely."""
    covered: list[CoveredAlertJson]
    warnings: list[str]
    """There is a sentence for each matcher that names something unknown."""
