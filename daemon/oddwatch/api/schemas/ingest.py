"""These schemas describe the replies to senders of readings, in Oddwatch's protocol, InfluxDB's and OTLP."""

from typing import NotRequired

from typing_extensions import TypedDict


class IngestReportJson(TypedDict):
    """An ingest report says what became of the readings, records or notes in one request."""

    accepted: int
    refused: int
    errors: list[str]
    """The errors give up to ten reasons for the refusals."""
    durable: bool
    """This flag is true if the accepted input is in the journal, and so survives a crash."""


class QuarantinedInputJson(TypedDict):
    """A quarantined input was taken out of its stream because it stopped the daemon."""

    id: str
    time: str
    """The input was set aside at this time."""
    size: int
    """The input holds this many readings or records."""


class InfluxErrorJson(TypedDict):
    """Clients of InfluxDB 1 read the reason for a failure from `error`, and those of InfluxDB 2 from the rest."""

    code: str
    message: str
    error: str


class InfluxVersionJson(TypedDict):
    """This reply names the version of InfluxDB that the daemon imitates."""

    version: str


class InfluxSeriesJson(TypedDict):
    """A series is a table in the result of an InfluxQL statement."""

    name: str
    columns: list[str]
    values: list[list[str]]


class InfluxResultJson(TypedDict):
    """A result answers one InfluxQL statement."""

    statement_id: int
    series: NotRequired[list[InfluxSeriesJson]]


class InfluxResultsJson(TypedDict):
    """This reply has one result for each statement of an InfluxQL query."""

    results: list[InfluxResultJson]


class OtlpPartialSuccessJson(TypedDict):
    """A partial success says how many data points were rejected, and why."""

    rejectedDataPoints: str
    """The count is text, as protobuf's JSON mapping writes a 64-bit integer."""
    errorMessage: str


class OtlpExportJson(TypedDict):
    """OTLP's ExportMetricsServiceResponse is empty unless some data points were rejected."""

    partialSuccess: NotRequired[OtlpPartialSuccessJson]


class OtlpErrorJson(TypedDict):
    """OTLP reports a failure as a google.rpc.Status, of which it uses only the message."""

    message: str
