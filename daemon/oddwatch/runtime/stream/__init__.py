"""This package journals one stream's inputs, scores them in a thread, and dispatches the outcomes."""
