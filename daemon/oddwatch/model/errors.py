"""This module defines the error for a failed start that is worth retrying."""

from oddwatch_collectors.errors import InputError


class TransientError(InputError):
    """This error means that a start may succeed if it is retried, with no change to the config or the store."""
