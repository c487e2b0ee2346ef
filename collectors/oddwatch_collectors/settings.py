"""This module defines the base class and the field types that all models of the configuration share."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationInfo,
)

from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.containers.text import read_text
from oddwatch_collectors.times import parse_duration


class Settings(BaseModel):
    """`Settings` is the base of each table in the config. It is immutable, refuses unknown keys, and keeps values out
    of its errors, since they may be secrets.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True, allow_inf_nan=False)


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    """Expand `~` and variables such as `$CREDENTIALS_DIRECTORY`, and start a relative path at the config's folder."""
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / Path(os.path.expandvars(path)).expanduser()


def _readable(path: Path) -> Path:
    try:
        path.open("rb").close()
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    return path


Duration = Annotated[
    float,
    BeforeValidator(lambda value: parse_duration(value) if isinstance(value, str) else value),
    Field(ge=0.001, le=1e10),
]
"""A duration is held in seconds, and written as a number or as text such as `5m`."""
ConfigPath = Annotated[Path, AfterValidator(_beside_config)]
ReadableFile = Annotated[ConfigPath, AfterValidator(_readable)]


def read_secret(value: SecretStr | None, file: Path | None) -> str | None:
    if file is not None:
        try:
            return read_text(file).rstrip("\r\n")
        except InputError as error:
            raise ValueError(str(error)) from None
    return value.get_secret_value() if value else None


def digest_files(paths: Iterable[Path]) -> list[bytes | None]:
    """Return what tells whether the files have changed: a digest of each, or None for one that cannot be read."""
    digests: list[bytes | None] = []
    for path in paths:
        try:
            digests.append(hashlib.sha256(path.read_bytes()).digest())
        except OSError:
            digests.append(None)
    return digests
