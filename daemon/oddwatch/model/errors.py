"""The error that time may mend."""

from oddwatch_collectors.errors import InputError


class TransientError(InputError):
    """A start that may succeed if it is tried again, with nothing changed in the config or the store."""
