"""Building blocks of the configuration's models."""

import hashlib
import os
import ssl
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationInfo,
    model_validator,
)

from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.containers.text import read_text
from oddwatch_collectors.times import parse_duration


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True, allow_inf_nan=False)


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    """A relative path starts at the config file's folder. `$CREDENTIALS_DIRECTORY` and `~` are expanded."""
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
    BeforeValidator(lambda given: parse_duration(given) if isinstance(given, str) else given),
    Field(ge=0.001, le=1e10),
]
"""In seconds; written as a number or like `5m`."""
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


_CREDENTIAL_FILES = "password_file", "token_file", "ca_file", "cert_file", "key_file"


class Login(Settings):
    """Credentials and TLS, spelled the same for every service."""

    username: str | None = None
    password: SecretStr | None = None
    password_file: ReadableFile | None = None
    ca_file: ReadableFile | None = None
    cert_file: ReadableFile | None = None
    key_file: ReadableFile | None = None
    tls_verify: bool = True

    @model_validator(mode="after")
    def _check_login(self) -> Self:
        if self.password and self.password_file:
            raise ValueError("give password or password_file, not both")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if self.ca_file or self.cert_file:
            try:
                self.tls_context()
            except OSError as error:
                raise ValueError(f"ca_file, cert_file or key_file is not usable PEM: {error}") from None
        return self

    def secret(self) -> str | None:
        return read_secret(self.password, self.password_file)

    def credential_files(self) -> list[Path]:
        """Return the files that the secrets and certificates are read from."""
        return [value for name, value in self if name in _CREDENTIAL_FILES and value]

    def tls_context(self) -> ssl.SSLContext:
        context = ssl.create_default_context(cafile=self.ca_file)
        if self.cert_file:
            # The empty password fails on an encrypted key, where OpenSSL would otherwise prompt.
            context.load_cert_chain(self.cert_file, self.key_file, password="")
        if not self.tls_verify:
            context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        return context
