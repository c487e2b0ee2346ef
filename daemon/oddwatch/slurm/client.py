"""This module defines the interface to Slurm that both its commands and its REST API are used through."""

from typing import Protocol

from oddwatch.model.slurm import SlurmJob, SlurmNode


class SlurmError(Exception):
    """`SlurmError` reports a failed request, with no secret in it. `in_doubt` says that a change may have been made."""

    def __init__(self, message: str, *, in_doubt: bool = False) -> None:
        super().__init__(message)
        self.in_doubt = in_doubt


class SlurmClient(Protocol):
    """A `SlurmClient` reads and changes Slurm's nodes. Each method raises `SlurmError` if Slurm fails."""

    def describe(self) -> str: ...

    async def nodes(self) -> dict[str, SlurmNode]:
        """Return every node by its name. The result is never empty."""

    async def jobs(self) -> dict[str, SlurmJob]:
        """Return the running jobs by their ids."""

    async def comments(self) -> dict[str, str]:
        """Return every node's comment, by the node's name."""

    async def drain(self, node: str, reason: str) -> None: ...

    async def comment(self, node: str, text: str) -> None: ...

    async def close(self) -> None:
        """Close the connection that is kept between requests. A later request opens another."""
