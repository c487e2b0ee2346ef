"""`Identity` hashes records, to tell which are the same record and whether a repeat has changed anything."""

import numpy as np

from oddwatch.config.records import RecordStream
from oddwatch_collectors.records.batch import SEEN, STATUS, RecordBatch, Rows
from oddwatch_scoring import letters
from oddwatch_scoring.arrays import Floats, Ints, Mask
from oddwatch_scoring.counts import mix

TWIN = "update twin"
"""This column numbers the records of one request that have no flight number and agree in every field."""
_NO_NAME = letters.category_keys([""])[0]
_MISSING = -1e300
"""This value is hashed in place of NaN, which has many bit patterns."""


def number_block(rows: Rows, count: int) -> Floats:
    """Return a view, as a matrix, of the first `count` numbers of each row, which follow the row's time."""
    return rows.view(np.uint8).reshape(len(rows), rows.itemsize)[:, 8 : 8 + 8 * count].view(np.float64)


class Identity:
    """`Identity` gives each record a key, from its time and the stream's identity columns, and a digest of its fields.

    A flight is identified by its time, origin, carrier and number. Flights with no number are all different within one
    request. In separate requests, two such flights that agree in every field are one.
    """

    def __init__(self, stream: RecordStream) -> None:
        self._stream = stream
        self._numbers = len(stream.record_schema().numbers)
        self._factors = np.random.default_rng(0).integers(2**62, size=self._numbers) | 1
        self._name_keys: dict[str, tuple[list[str], Ints]] = {}

    def keys(self, batch: RecordBatch) -> Ints:
        """Return each record's 64-bit key."""
        keys = self._mixed(np.ascontiguousarray(batch.rows["time"]), batch, self._stream.identity)
        if (keyless := self._keyless(batch)).any():
            twins = batch.rows[TWIN] if TWIN in (batch.rows.dtype.names or ()) else self.twins(batch)
            keys = np.where(keyless, mix(mix(keys, self.digests(batch)), np.nan_to_num(twins).astype(np.int64)), keys)
        return keys

    def keys_apart(self, step: RecordBatch) -> Ints:
        """Return the keys of a step, in which finished flights with one key but two destinations are two flights.

        The Bureau of Transportation Statistics' records have a few such pairs. Flights with `status` or `seen` are
        never split.
        """
        keys = self.keys(step)
        if not self._stream.preset or np.diff(np.sort(keys)).all():
            return keys
        routes = self._mixed(keys, step, ["dest"])
        order = np.lexsort((routes, keys))
        further = np.empty(len(keys), bool)
        further[order] = routes[order] != routes[order][np.searchsorted(keys[order], keys[order])]
        # An update may change the destination, or leave it out.
        updated = np.isfinite(step.rows[SEEN]) | np.isfinite(step.rows[STATUS]) if step.has_updates() else []
        return np.where(further & ~np.isin(keys, keys[updated]), routes, keys)

    def in_order(self, batch: RecordBatch, keys: Ints, seen: Floats, known: Ints) -> Ints:
        """Return the row of each record's latest version, in an order that does not depend on the order of arrival.

        Rows are sorted by time and then by a hash, their rank. Records whose ranks are in `known` are left out.
        """
        stream = self._stream
        rest = ["dest"] if stream.preset and "dest" not in stream.identity else []
        ranks = self._mixed(keys, batch, rest if stream.identity else [*stream.categories, *stream.numbers])
        order = np.lexsort((ranks, batch.rows["time"]))
        if stream.identity and not np.diff(np.sort(keys)).all():
            by_key = np.lexsort((seen, keys))
            order = order[np.isin(order, by_key[np.append(np.diff(keys[by_key]) != 0, True)])]
        return order[~np.isin(ranks[order], known)] if len(known) else order

    def twins(self, batch: RecordBatch) -> Floats:
        """Return, for each flight with no number, how many identical flights precede it in the batch, and else 0."""
        twins = np.zeros(batch.size())
        rows = np.flatnonzero(self._keyless(batch))
        if len(rows):
            digests = self.digests(batch)[rows]
            order = np.argsort(digests, kind="stable")
            twins[rows[order]] = np.arange(len(rows)) - np.searchsorted(digests[order], digests[order])
        return twins

    def digests(self, batch: RecordBatch) -> Ints:
        """Return a hash of all the fields of each record."""
        numbers = number_block(batch.rows, self._numbers)
        bits = np.where(np.isnan(numbers), _MISSING, numbers).view(np.int64)
        return self._mixed((bits ^ (bits >> 32)) @ self._factors + batch.rows["time"], batch, self._stream.categories)

    def _mixed(self, keys: Ints, batch: RecordBatch, columns: list[str]) -> Ints:
        """Return the keys with the values of the columns hashed into them."""
        for name in columns:
            values = batch.rows[name]
            if name in batch.names:
                keys = mix(keys, self._keys_of(name, batch.names[name]).take(values))
            else:
                keys = mix(keys, np.where(np.isnan(values), _MISSING, values).view(np.int64))
        return keys

    def _keyless(self, batch: RecordBatch) -> Mask:
        if not self._stream.preset:
            return np.zeros(batch.size(), bool)
        keyless: Mask = self._keys_of("flight", batch.names["flight"]).take(batch.rows["flight"]) == _NO_NAME
        return keyless

    def _keys_of(self, column: str, names: list[str]) -> Ints:
        """Return the hash of each name. The result is cached, since the steps of a file share one list of names."""
        if column not in self._name_keys or self._name_keys[column][0] is not names:
            self._name_keys[column] = names, letters.category_keys(names)
        return self._name_keys[column][1]
