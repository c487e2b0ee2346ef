"""What either way of reaching Slurm provides."""

from typing import Protocol

from oddwatch.model.slurm import SlurmJob, SlurmNode


class SlurmError(Exception):
    """Its message holds no secret. `in_doubt` is whether a change may have been made all the same."""

    def __init__(self, message: str, *, in_doubt: bool = False) -> None:
        super().__init__(message)
        self.in_doubt = in_doubt


class SlurmClient(Protocol):
    """Each method raises SlurmError."""

    def describe(self) -> str: ...

    async def nodes(self) -> dict[str, SlurmNode]:
        """Never empty."""

    async def jobs(self) -> dict[str, SlurmJob]:
        """Those that are running."""

    async def comments(self) -> dict[str, str]:
        """Of every node."""

    async def drain(self, node: str, reason: str) -> None: ...

    async def comment(self, node: str, text: str) -> None: ...

    async def close(self) -> None:
        """Close the connection that is kept between requests. A later request opens another."""
