"""This package journals one stream's inputs, scores them in a thread, and dispatches the outcomes.

`parts` builds a stream and `recovery` restores it from the store. While it runs, an input passes from `journal_writer`
to `worker`, and its outcomes go through `dispatch` to history, the alert router and the websocket clients.
"""
