"""This module declares the keys of `[ray]`, which moves the scoring of peer groups to Ray's actors."""

from urllib.parse import urlsplit

from pydantic import Field, field_validator

from oddwatch_collectors.settings import Settings

_SPECIAL_ADDRESSES = ("auto", "local")


def _parse_head(address: str) -> tuple[str, int]:
    parts = urlsplit(address if "://" in address else f"ray://{address}")
    try:
        if parts.scheme == "ray" and parts.hostname and parts.port:
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise ValueError("expected auto, local, or the head's HOST:PORT")


class RaySettings(Settings):
    """`RaySettings` says which Ray cluster to use, and with how many actors."""

    address: str = "auto"
    """`auto` joins this machine's Ray, `local` starts one, and `HOST:PORT` names a head."""
    shards: int = Field(4, ge=1, le=256)
    """Each fleet stream gets this many actors."""

    @field_validator("address")
    @classmethod
    def _check_address(cls, address: str) -> str:
        if address not in _SPECIAL_ADDRESSES:
            _parse_head(address)
        return address

    @property
    def head(self) -> tuple[str, int] | None:
        """Return the head's host and port, or None if the address is `auto` or `local`."""
        return None if self.address in _SPECIAL_ADDRESSES else _parse_head(self.address)
