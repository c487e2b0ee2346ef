"""`DedupIndex` remembers the records that have been counted, so that each counts once however often it is sent."""

from itertools import pairwise

import numpy as np

from oddwatch.model.stored import stored
from oddwatch_collectors.files.external_sort import concatenate
from oddwatch_collectors.records.batch import Rows
from oddwatch_collectors.times import HOUR_MS
from oddwatch_scoring.arrays import Floats, Ints

_ENTRY = np.dtype([("key", "i8"), ("seen", "f8"), ("digest", "i4"), ("step", "i4"), ("row", "i4")])
_MAX_RECORDS, _MAX_HOURS = 2_000_000, 20_000
"""These bounds are judgements that keep the entries near 56 MB. A record that has been forgotten would count again."""


@stored("register", "hours size")
class DedupIndex:
    """`DedupIndex` files entries by the hour of the record's time, which is part of the record's key.

    When the index is full, it forgets the hours that were looked up longest ago. A record counts when it first has an
    outcome. A later update corrects it in the history and the views, but is not scored again, so the QCATs keep the
    first outcome until a restart refills those of the views.
    """

    def __init__(self) -> None:
        self.hours: dict[int, Rows] = {}
        self.size = 0

    def add(self, step: int, times: Ints, keys: Ints, digests: Ints, seen: Floats) -> tuple[Ints, Ints, Ints]:
        """Add distinct records, given in time order, of which the new records make up the step numbered `step`.

        Return the positions of the new records, the positions of the records that correct a counted record, and the
        step and row that each correction replaces. A record that was seen before the counted one corrects nothing.
        """
        entries = np.empty(len(keys), _ENTRY)
        entries["key"], entries["seen"], entries["digest"], entries["step"] = keys, seen, digests, step
        new, changed = np.ones(len(keys), bool), np.zeros(len(keys), bool)
        hours = times // HOUR_MS
        count = 0
        for start, stop in pairwise([0, *(np.flatnonzero(hours[1:] != hours[:-1]) + 1).tolist(), len(keys)]):
            of_hour = entries[start:stop]
            hour = int(hours[start])
            if len(known := self.hours.pop(hour, entries[:0])):
                ordered = np.sort(known["key"])
                places = np.minimum(ordered.searchsorted(keys[start:stop]), len(known) - 1)
                new[start:stop] = ordered[places] != keys[start:stop]
            if not new[start:stop].all():
                at = np.argsort(known["key"])[places]
                before = known.take(at)
                later = ~new[start:stop] & ~(of_hour["seen"] < before["seen"])
                changed[start:stop] = later & (of_hour["digest"] != before["digest"])
                of_hour["step"][later], of_hour["row"][later] = before["step"][later], before["row"][later]
                known[at[later]] = of_hour[later]
                of_hour = of_hour[new[start:stop]]
            of_hour["row"] = np.arange(count, count + len(of_hour))
            self.hours[hour] = (
                of_hour if len(of_hour) == len(entries) and not len(known) else concatenate([known, of_hour])
            )
            count += len(of_hour)
        self.size += count
        while self.size > _MAX_RECORDS or len(self.hours) > _MAX_HOURS:
            self.size -= len(self.hours.pop(next(iter(self.hours))))
        corrected = np.flatnonzero(changed)
        places = np.column_stack((entries["step"][corrected], entries["row"][corrected])).astype(np.int64)
        return np.flatnonzero(new), corrected, places
