"""This package scores a `records` stream, which has a row for each event, such as a flight or a shipment.

Like the scoring of a fleet, it does no I/O and reads no clock.
"""
