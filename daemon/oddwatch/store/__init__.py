"""This package holds all that the daemon keeps on disk, and all its SQL. `directory.Store` opens it.

`state.db` has what must change together, such as journals, checkpoints and alerts. `history.db` has the frames and
records that the dashboard looks back through.
"""
