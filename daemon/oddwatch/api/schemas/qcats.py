"""These schemas describe QCATs, the models that measure how surprising a record is among records that are like it."""

from typing import NotRequired

from typing_extensions import TypedDict

from oddwatch.api.schemas.records import ScoredRecordJson
from oddwatch.config.records import QcatSpec


class QcatJson(TypedDict):
    """A QCAT is listed with its name and its definition."""

    name: str
    active: bool
    """Queries use the active QCAT unless they name another."""
    fixed: bool
    """A fixed QCAT comes from the config, and cannot be changed through the API."""
    spec: QcatSpec


class ContextEntropyJson(TypedDict):
    """A context is a set of records that agree in the attributes which a QCAT takes as given."""

    context: str
    entropy: float
    """The entropy is in bits."""
    uncertainty: float
    """The uncertainty is the entropy as a share of the greatest possible entropy, from 0 to 1."""


class ContextJson(ContextEntropyJson):
    """A context's summary adds the mean, the maximum and the variance of its records' surprisal, in bits."""

    count: float
    letters: int
    """The context's records fall into this many distinct combinations of bins."""
    mean: float
    maximum: float
    variance: float
    z: float | None
    """This z-score compares the mean with that of the other contexts."""
    z_of_maximum: float | None
    warming_up: bool
    """This flag is true while the context has too few records to judge by."""


class QcatFiguresJson(TypedDict):
    """These figures describe one QCAT after one step."""

    contexts: int
    entropy: float
    """The entropy is in bits, and is averaged over the contexts by their size."""
    uncertainty: float
    surprisal: float | None
    """This is the mean surprisal of the step's records, in bits."""
    max_surprisal: float | None
    warming_up: int
    """This many of the step's records were in a context that had too few records to judge by."""
    busiest: NotRequired[list[ContextEntropyJson]]
    """These are the 20 largest contexts. `brief` leaves them out."""


class QcatPreviewJson(TypedDict):
    """A preview says what a QCAT would find in the stored records."""

    matching: int
    """This many stored records pass the filters."""
    records: int
    """The QCAT was run over this many of them, which are the latest."""
    scored: int
    """This many records were in a context that had enough records to judge by."""
    contexts: int
    letters: int
    histogram: list[int]
    """The scored records are counted by whole bits of surprisal, from 0 up."""
    largest: list[ContextJson]
    surprising: list[ScoredRecordJson]
