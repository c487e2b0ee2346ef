"""Subscribe to subjects on NATS."""

import re
from itertools import combinations
from typing import ClassVar, Literal, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from oddwatch_collectors.collector import Reader, Sink
from oddwatch_collectors.errors import quote
from oddwatch_collectors.settings import ReadableFile
from oddwatch_collectors.transports.bus import Bus

_SUBJECT = re.compile(r"((\*|[^\s.*>]+)\.)*(\*|>|[^\s.*>]+)")


def _overlap(one: str, other: str) -> bool:
    ours, theirs = one.split("."), other.split(".")
    for pair in zip(ours, theirs, strict=False):
        if ">" in pair:
            return True
        if pair[0] != pair[1] and "*" not in pair:
            return False
    return len(ours) == len(theirs)


class NatsCollector(Bus):
    schemes: ClassVar = "nats", "tls"
    port: ClassVar = 4222

    type: Literal["nats"]
    group: str | None = Field(None, min_length=1)
    token: SecretStr | None = None
    token_file: ReadableFile | None = None
    nkey_file: ReadableFile | None = None
    """A bare seed, or a credentials file, which is what ClusterCockpit's key of this name holds."""

    @field_validator("topics")
    @classmethod
    def _check_subjects(cls, subjects: list[str]) -> list[str]:
        if wrong := [subject for subject in subjects if not _SUBJECT.fullmatch(subject)]:
            raise ValueError(f"{quote(wrong[0])} is no subject: dots part its words, * takes one, and > the rest")
        for one, other in combinations(subjects, 2):
            if _overlap(one, other):
                raise ValueError(f"{quote(one)} and {quote(other)} overlap, so a message would come twice")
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

    def prepare(self, reader: Reader) -> None:
        super().prepare(reader)
        # It imports the extra.
        from oddwatch_collectors.transports.nats.consumer import login

        login(self)

    async def run(self, sink: Sink) -> None:
        from oddwatch_collectors.transports.nats.consumer import listen

        await listen(self, sink)
