"""This module defines and checks the settings of a `nats` collector. It imports nothing of the NATS client."""

import re
from itertools import combinations
from typing import ClassVar, Literal, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from oddwatch_collectors.errors import quote
from oddwatch_collectors.settings import ReadableFile
from oddwatch_collectors.transports.bus import BusCollector

_SUBJECT = re.compile(r"((\*|[^\s.*>]+)\.)*(\*|>|[^\s.*>]+)")


def _overlap(first: str, second: str) -> bool:
    """Return whether some subject matches both patterns."""
    first_words, second_words = first.split("."), second.split(".")
    for pair in zip(first_words, second_words, strict=False):
        if ">" in pair:
            return True
        if pair[0] != pair[1] and "*" not in pair:
            return False
    return len(first_words) == len(second_words)


class NatsSettings(BusCollector):
    """`NatsSettings` holds the keys of a `nats` collector's table."""

    schemes: ClassVar = "nats", "tls"
    port: ClassVar = 4222

    type: Literal["nats"]
    """The type `nats` subscribes to subjects on a NATS server."""
    group: str | None = Field(None, min_length=1)
    """The members of this queue group share out the messages."""
    token: SecretStr | None = None
    """This token logs in to the server."""
    token_file: ReadableFile | None = None
    """This file holds the token, in place of `token`."""
    nkey_file: ReadableFile | None = None
    """This file holds a user's NKEY seed, or is a credentials file with a JWT as well, as in ClusterCockpit."""

    @field_validator("topics")
    @classmethod
    def _check_subjects(cls, subjects: list[str]) -> list[str]:
        if wrong := [subject for subject in subjects if not _SUBJECT.fullmatch(subject)]:
            raise ValueError(f"{quote(wrong[0])} is no subject: dots part its words, * takes one, and > the rest")
        for first, second in combinations(subjects, 2):
            if _overlap(first, second):
                raise ValueError(f"{quote(first)} and {quote(second)} overlap, so a message would come twice")
        return subjects

    @field_validator("group")
    @classmethod
    def _check_group(cls, group: str | None) -> str | None:
        if re.search(r"\s", group or ""):
            raise ValueError("a queue group's name has no spaces")
        return group

    @model_validator(mode="after")
    def _check_one_login(self) -> Self:
        ways = self.address.username, self.token, self.token_file, self.nkey_file
        if sum(map(bool, ways)) > 1:
            raise ValueError("give only one of username, token, token_file and nkey_file")
        if bool(self.address.password) != bool(self.address.username) and (self.username or self.address.password):
            raise ValueError("a username goes with a password or password_file")
        return self
