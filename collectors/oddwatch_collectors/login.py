"""This module defines the config's keys for credentials and TLS, and reads secrets from the files that they name."""

import hashlib
import ssl
from collections.abc import Iterable
from pathlib import Path
from typing import Self

from pydantic import SecretStr, model_validator

from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.containers.text import read_text
from oddwatch_collectors.settings import ReadableFile, Settings

_CREDENTIAL_FILES = "password_file", "token_file", "ca_file", "cert_file", "key_file"


def read_secret(value: SecretStr | None, file: Path | None) -> str | None:
    """Return the file's text without its final line ends, or else the value. Raises ValueError if the file cannot be
    read.
    """
    if file is not None:
        try:
            return read_text(file).rstrip("\r\n")
        except InputError as error:
            raise ValueError(str(error)) from None
    return value.get_secret_value() if value else None


def digest_files(paths: Iterable[Path]) -> list[bytes | None]:
    """Return a digest of each file, or None for a file that cannot be read, so that a change can be noticed."""
    digests: list[bytes | None] = []
    for path in paths:
        try:
            digests.append(hashlib.sha256(path.read_bytes()).digest())
        except OSError:
            digests.append(None)
    return digests


class Login(Settings):
    """`Login` holds the credentials and TLS settings, which are spelled the same for every service."""

    username: str | None = None
    """This name logs in to a broker, or is used for HTTP basic authentication."""
    password: SecretStr | None = None
    """This password goes with `username`."""
    password_file: ReadableFile | None = None
    """This file holds the password, in place of `password`."""
    ca_file: ReadableFile | None = None
    """This PEM file holds the authorities to trust, in place of the system's."""
    cert_file: ReadableFile | None = None
    """This PEM file holds a client certificate, and may hold its key too."""
    key_file: ReadableFile | None = None
    """This PEM file holds the unencrypted key of `cert_file`."""
    tls_verify: bool = True
    """The server's certificate and host name are checked unless this is false."""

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
        """Return the password, which is read again from `password_file` at each call."""
        return read_secret(self.password, self.password_file)

    def credential_files(self) -> list[Path]:
        """Return the files that the secrets and certificates are read from."""
        return [value for name, value in self if name in _CREDENTIAL_FILES and value]

    def tls_context(self) -> ssl.SSLContext:
        """Return a new TLS context for a client, with the certificates as they are now on disk."""
        context = ssl.create_default_context(cafile=self.ca_file)
        if self.cert_file:
            # The empty password fails on an encrypted key, where OpenSSL would otherwise prompt.
            context.load_cert_chain(self.cert_file, self.key_file, password="")
        if not self.tls_verify:
            context.check_hostname = False
            context.verify_mode = ssl.CERT_NONE
        return context
