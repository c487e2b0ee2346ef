"""This module holds the settings of the `apprise` notifier, and checks its URLs when the config is loaded."""

import logging
from typing import Literal, Self

from pydantic import SecretStr, model_validator

from oddwatch.notify.notifier import Notifier
from oddwatch.notify.receiver import Linker, Receiver
from oddwatch_collectors.login import read_secret
from oddwatch_collectors.settings import ReadableFile

# Apprise logs addresses and replies, which can hold keys.
logging.getLogger("apprise").setLevel(logging.CRITICAL + 1)


class AppriseNotifier(Notifier):
    """This notifier sends a message for people to any chat, mail or paging service that Apprise supports."""

    type: Literal["apprise"]
    """The type `apprise` selects this notifier."""
    urls: list[SecretStr] = []
    """Alerts are sent to each of these Apprise URLs. A URL holds its own credentials, and has its own queue."""
    urls_file: ReadableFile | None = None
    """This file lists further Apprise URLs, one on each line. Blank lines and lines that start with `#` are skipped."""

    @model_validator(mode="after")
    def _check_urls(self) -> Self:
        from apprise import Apprise

        if not self.addresses():
            raise ValueError("give urls, or a urls_file with one on each line")
        for number, url in enumerate(self.addresses(), 1):
            if not Apprise().add(url):
                raise ValueError(f"Apprise cannot use URL number {number}")
        return self

    def addresses(self) -> list[str]:
        """Return the URLs of `urls`, followed by those of `urls_file`."""
        lines = (read_secret(None, self.urls_file) or "").splitlines()
        listed = [line.strip() for line in lines if line.strip() and not line.startswith("#")]
        return [url.get_secret_value() for url in self.urls] + listed

    def receivers(self, link: Linker) -> list[Receiver]:
        from oddwatch.notify.receivers.apprise.send import AppriseReceiver

        return [AppriseReceiver(url, link) for url in self.addresses()]
