"""This module defines the error for an operation, such as a start or a write to the store, that is worth retrying."""

from oddwatch_collectors.errors import InputError


class TransientError(InputError):
    """`TransientError` means that an operation has failed, but may succeed if it is tried again unchanged."""
