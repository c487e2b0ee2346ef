"""This module gives a label's name and value one spelling, however a person or a spreadsheet wrote them."""

import re
import unicodedata
from functools import lru_cache

from oddwatch_collectors import column_names

# A spreadsheet keeps leading zeros behind an apostrophe or in a formula.
_KEPT_AS_TEXT = re.compile(r"""="(.*)"|'(\d+)""")
# These patterns leave alone three digits after a mark, which may be thousands, and `1E2`, which may be a rack.
_DECIMAL = re.compile(r"0*(\d+)(?:[.,]00?|[.,](\d\d?))?", re.ASCII)
_EXPONENT = re.compile(r"\d(\.\d+)?[eE][+-]\d\d", re.ASCII)


@lru_cache(maxsize=1024)
def label_name(heading: str) -> str:
    """Return the label's name for a column's heading, such as `rack_id` for `Rack ID`."""
    return column_names.key(heading) or heading.strip().lower()


def label_value(text: str) -> str:
    """Return the plain spelling of a label's value: `01`, `1.0` and `="01"` all give `1`."""
    text = " ".join(unicodedata.normalize("NFKC", text).split())
    if kept := _KEPT_AS_TEXT.fullmatch(text):
        text = kept[1] or kept[2] or ""
    if _EXPONENT.fullmatch(text):
        return f"{float(text):.15g}"
    if number := _DECIMAL.fullmatch(text):
        return ".".join(filter(None, number.groups()))
    return text.lower() if text.lower() in ("true", "false") else text


def folded(text: str) -> str:
    """Return a label's value in the form for comparing, without letter case or a final dot."""
    return label_value(text).casefold().removesuffix(".")
