"""This package scores a `records` stream, which has a row for each event, such as a flight or a shipment.

A record is *bad* if it failed or its measure passed `bad_from`, as for a cancelled or late flight. Its surprisal comes
from a QCAT, a table of conditional counts (see `oddwatch_scoring.qcat`). Like the scoring of a fleet, this package does
no I/O and reads no clock.
"""
