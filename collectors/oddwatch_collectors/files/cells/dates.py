"""Dates as people save them: ISO, epoch numbers, a spreadsheet's day counts, and local forms."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta, tzinfo

from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.sheets.base import clean
from oddwatch_collectors.times import from_datetime, parse_time

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}"
_LOCAL = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(\d{{1,4}}|{_MONTH})([-/. ]) ?(\d{{1,2}}|{_MONTH})[-/., ] ?(\d{{1,4}})"
    r"(?:[ ,t]+(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?",
    re.ASCII,
)
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)([01]\d|2[0-3])([0-5]\d)?([0-5]\d)?(?:(\d{3})|\.(\d*))?", re.ASCII
)
_EPOCH = re.compile(r"[12]\d{9}(\d{3}){0,3}(\.\d*)?")
_DIGITS = re.compile(r"(19|20)\d{10}(\d\d)?")
_YEAR = re.compile(r"[12]\d{3}", re.ASCII)
_RESPELLED = [
    (re.compile(pattern), spelling)
    for pattern, spelling in (
        (r" GMT([-+]\d{4})( \(.*\))?$", r" \1"),  # JavaScript
        (r"^(?:\w{3} )?(\w{3} \d\d?) (\d\d:\d\d:\d\d(?: [A-Z]{3,4})?) (\d{4})$", r"\1 \3 \2"),  # date(1)
        (r"( [-+]\d{4}) [A-Z]{3,4}$", r"\1"),  # Go
    )
]
_ZONE_NAME = re.compile(r"(.*\d) (?!UTC|GMT)([A-Z]{2,3}T)")
_OFFSETS = {"PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "CDT": -5, "EST": -5, "EDT": -4, "CET": 1, "CEST": 2, "JST": 9}
"""CST, IST and BST each stand for several."""
_SERIAL = re.compile(r"[2-7]\d{4}([.,]\d+)?", re.ASCII)
_SERIAL_ZERO = datetime(1899, 12, 30, tzinfo=UTC)


class RepeatedHourError(InputError):
    """A local time that stands for two."""

    def __init__(self, message: str, first: int, second: int) -> None:
        super().__init__(message)
        self.first, self.second = first, second


def _normal(cell: str) -> str:
    text = " ".join(unicodedata.normalize("NFKC", clean(cell)).lstrip("'").split())
    for pattern, spelling in _RESPELLED if " " in text else ():
        text = pattern.sub(spelling, text)
    return text


def is_epoch(text: str) -> bool:
    """Seconds of this era, or milli-, micro- or nanoseconds."""
    return bool(_EPOCH.fullmatch(text))


def is_timestamp(text: str) -> bool:
    """A number that may be a time: from the epoch, or the digits of a date with its minute."""
    return is_epoch(text) or bool(_DIGITS.fullmatch(text))


def is_date(cell: str) -> bool:
    """Whether a cell reads as a date and could not be a mere number."""
    text = _ZONE_NAME.sub(r"\1", _normal(cell)).lower()
    return bool(_LOCAL.fullmatch(text) or re.match(r"\d{4}-\d\d", text))


class DateReader:
    """`every_cell` is read only if a date such as 03/04/2019 leaves the order in doubt."""

    def __init__(self, order: str | None, zone: tzinfo, every_cell: Callable[[], Iterable[str]]) -> None:
        self._order = order
        self._zone = zone
        self._every_cell = every_cell
        self._uniform: dict[re.Pattern[str], bool] = {}

    def roughly(self, cell: str) -> int:
        """Like `read`, but an hour that happens twice is taken as its first."""
        try:
            return self.read(cell)
        except RepeatedHourError as error:
            return error.first

    def read(self, cell: str) -> int:
        """Raises ValueError for what is no date, and InputError for an ambiguous one."""
        text = _normal(cell)
        if _SERIAL.fullmatch(text) and self._all_are(_SERIAL):
            # Spreadsheets keep about ten decimals of a day, so only whole seconds can be trusted.
            moment = _SERIAL_ZERO + timedelta(seconds=round(float(text.replace(",", ".")) * 86_400))
            return self._place(moment.replace(tzinfo=None), cell)
        if re.fullmatch(r"\d[.,]\d{1,6}E\+\d+", text):
            raise InputError(f"a spreadsheet has rounded the time {quote(cell)}; save that column as text")
        # Ten digits are also the epoch seconds of the years from 2030, and thirteen its milliseconds.
        if (match := _COMPACT.fullmatch(text)) and len(text) != 13 and (match[5] or self._all_are(_COMPACT)):
            year, month, day, hour, minute, second = (int(part or 0) for part in match.groups()[:6])
            fraction = float(f"0.{match[7] or match[8] or 0}")
            moment = datetime(year, month, day, hour, minute, second, round(1e6 * fraction) % 10**6)  # noqa: DTZ001
            return self._place(moment, cell)
        if _YEAR.fullmatch(text) and not self._all_are(_YEAR):
            return 1000 * int(text)
        if named := _ZONE_NAME.fullmatch(text):
            return self._in_named_zone(named[1], named[2], cell)
        if match := _LOCAL.fullmatch(text.lower()):
            return self._place(self._local(match, cell), cell)
        return parse_time(text.replace(",", "."), self._zone)

    def _all_are(self, form: re.Pattern[str]) -> bool:
        """A count of seconds passes through the range of years, and that of days, but does not all lie in it."""
        if form not in self._uniform:
            numbers = (text for cell in self._every_cell() if re.fullmatch(r"[\d.,]+", text := _normal(cell)))
            self._uniform[form] = all(map(form.fullmatch, numbers))
        return self._uniform[form]

    def _in_named_zone(self, text: str, name: str, cell: str) -> int:
        if (match := _LOCAL.fullmatch(text.lower())) is None:
            raise ValueError(cell)
        moment = self._local(match, cell)
        for fold in (0, 1):
            if moment.replace(tzinfo=self._zone, fold=fold).tzname() == name:
                return from_datetime(moment.replace(fold=fold), self._zone)
        if name not in _OFFSETS:
            raise InputError(f"the time zone of {quote(cell)} is not known by that name; give --timezone")
        return from_datetime(moment) - 3_600_000 * _OFFSETS[name]

    def _place(self, moment: datetime, cell: str) -> int:
        time = from_datetime(moment, self._zone)
        if moment.time() != datetime.min.time() and time < (
            second := from_datetime(moment.replace(fold=1), self._zone)
        ):
            raise RepeatedHourError(
                f"{quote(cell)} happens twice in {self._zone}, as the clocks go back; put the rows in time order, "
                "export the times with an offset, or give a fixed --timezone such as Etc/GMT+5",
                time,
                second,
            )
        return time

    def _local(self, match: re.Match[str], cell: str) -> datetime:
        first, _, second, third, hour, minute, seconds, fraction, half, offset = match.groups("")
        if len(first) == 4 and first.isdigit():
            year, month, day = first, second, third
        elif first.isalpha() or (second.isdigit() and self._month_first(match, cell)):
            month, day, year = first, second, third
        else:
            day, month, year = first, second, third
        if len(year) == 2:
            year = ("19" if year >= "69" else "20") + year  # As POSIX strptime does.
        number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        hours = int(hour or 0) % 12 + 12 * (half == "pm") if half else int(hour or 0)
        return datetime.fromisoformat(
            f"{year}-{number:02}-{int(day):02}T{hours:02}:{minute or '00'}:{seconds or '00'}"
            f".{fraction or 0}{'Z' if offset.isalpha() else offset}"
        )

    def _month_first(self, match: re.Match[str], cell: str) -> bool:
        if self._order is None and match[2] == ".":
            return False  # No locale puts the month first between points.
        if self._order is None:
            for other in self._every_cell():
                found = _LOCAL.fullmatch(_normal(other).lower())
                pair = found and len(found[1]) <= 2 and found[3].isdigit() and (int(found[1]), int(found[3]))
                if pair and max(pair) > 12:
                    self._order = "dmy" if pair[0] > 12 else "mdy"
                    break
            else:
                raise InputError(
                    f"the date {quote(cell)} could have the day or the month first; "
                    "give --date-order dmy or --date-order mdy"
                )
        return self._order == "mdy"
