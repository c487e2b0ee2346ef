"""This package works out which column of a fleet's table holds what, and reads the table as readings.

`reshape` makes a plain table of a sheet, `infer` finds its `TableLayout`, and `reader` applies that layout to the rows.
The proportions and sample sizes in this package are judgements, which the exports in tests/rig/exports.py check. A
looser value recognises more untidy tables, and more often takes a column for what it is not.
"""
