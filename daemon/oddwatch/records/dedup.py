"""The records that have been counted, so that each counts once however often it is sent."""

from itertools import pairwise

import numpy as np

from oddwatch.model.stored import stored
from oddwatch_collectors.files.external_sort import concatenate
from oddwatch_collectors.records.batch import Rows
from oddwatch_scoring.arrays import Floats, Ints

_ENTRY = np.dtype([("key", "i8"), ("seen", "f8"), ("digest", "i4"), ("step", "i4"), ("row", "i4")])
_HOUR = 3_600_000
_MOST_RECORDS, _MOST_HOURS = 2_000_000, 20_000


@stored("register", "hours size")
class DedupIndex:
    """A record's time is part of its key, so it is looked for only among those of its hour.

    At its bounds, it forgets the hours that were asked about longest ago.
    """

    def __init__(self) -> None:
        self.hours: dict[int, Rows] = {}
        self.size = 0

    def enter(self, step: int, times: Ints, keys: Ints, digests: Ints, seen: Floats) -> tuple[Ints, Ints, Ints]:
        """Take distinct records in time order, of which the new ones will make up this step.

        Return those, the ones that correct a counted record, and the step and row of each that they correct.
        """
        given = np.empty(len(keys), _ENTRY)
        given["key"], given["seen"], given["digest"], given["step"] = keys, seen, digests, step
        new, changed, hours, count = np.ones(len(keys), bool), np.zeros(len(keys), bool), times // _HOUR, 0
        for start, stop in pairwise([0, *(np.flatnonzero(hours[1:] != hours[:-1]) + 1).tolist(), len(keys)]):
            own, hour = given[start:stop], int(hours[start])
            if len(known := self.hours.pop(hour, given[:0])):
                ordered = np.sort(known["key"])
                places = np.minimum(ordered.searchsorted(keys[start:stop]), len(known) - 1)
                new[start:stop] = ordered[places] != keys[start:stop]
            if not new[start:stop].all():
                before = known.take(at := np.argsort(known["key"])[places])
                later = ~new[start:stop] & ~(own["seen"] < before["seen"])
                changed[start:stop] = later & (own["digest"] != before["digest"])
                own["step"][later], own["row"][later] = before["step"][later], before["row"][later]
                known[at[later]] = own[later]
                own = own[new[start:stop]]
            own["row"] = np.arange(count, count + len(own))
            self.hours[hour] = own if len(own) == len(given) and not len(known) else concatenate([known, own])
            count += len(own)
        self.size += count
        while self.size > _MOST_RECORDS or len(self.hours) > _MOST_HOURS:
            self.size -= len(self.hours.pop(next(iter(self.hours))))
        corrected = np.flatnonzero(changed)
        places = np.column_stack((given["step"][corrected], given["row"][corrected])).astype(np.int64)
        return np.flatnonzero(new), corrected, places
