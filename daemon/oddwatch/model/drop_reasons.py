"""Why a reading or a record is not scored."""

DROP_REASONS = {
    "late": "readings that came after their step had closed",
    "stored_late": "readings that came after their step had closed, and were only added to history",
    "ahead": "readings far ahead of the rest in time, as from a wrong clock",
    "over_limit": "readings of more names than max_entities or max_sensors allows",
    "over_memory": "readings of new names, for which the memory budget has no room",
    "set_aside": "readings that were set aside with an input that stopped the daemon",
    "unstored": "readings that were scored while the store could not be written",
    "failed": "readings that were lost to an error in scoring",
    "impossible": "readings that cannot be true",
    "unfinished": "flights that were announced, and of which no outcome came",
    "not_present": "announcements of flights that are not due near the feed's present time",
    "board_full": "open flights beyond max_flights, the furthest from the present first",
    "repeated": "readings or records that repeat an earlier one",
    "conflicting": "readings that repeat a node, sensor and time with another value, in favour of the later",
}
"""Those worth a warning, past the collectors. The routine ones are `superseded` and `excluded`."""

NO_LOSS = frozenset(
    {"superseded", "excluded", "repeated", "conflicting", "retained", "unsubscribed"}  # Nothing wanted was in them.
    | {"not_a_number", "no_readings", "unnamed"}  # They were no readings, or of no known sensor yet.
    | {"unfinished", "not_present"}  # A flight counts whenever its outcome comes.
    | {"not_ready"}  # The sender has them still.
    | {"impossible", "set_aside"}  # These have alerts of their own.
)
"""Any other reason, of any component, raises an alert if it lasts."""
