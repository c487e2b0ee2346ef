"""This package declares the shape of every JSON reply and websocket message, in one module for each subject.

A schema is a TypedDict, so nothing is converted or validated while a request is served. `api/openapi.py` publishes the
schemas with their docstrings, and drops the suffix `Json` from their names. A time is RFC 3339 text in UTC unless its
description says otherwise. NaN is written as null, so a number that may be NaN is declared as `float | None`.

After changing a schema, run `make api-types` to generate the dashboard's TypeScript types again.
"""
