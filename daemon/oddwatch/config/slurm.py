"""The settings under `[stream.slurm]`."""

from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.jobs import Run, read_jobs
from oddwatch_collectors.files.options import Zone
from oddwatch_collectors.http_client import HttpUrl, WebLogin
from oddwatch_collectors.settings import Duration, ReadableFile

Action = Literal["none", "comment", "drain"]


class SlurmSettings(WebLogin):
    interval: Duration = 60.0
    timeout: Duration = 30.0
    url: HttpUrl | None = None

    jobs_file: ReadableFile | None = None
    timezone: Zone = "UTC"
    date_order: Literal["dmy", "mdy"] | None = None
    _runs: list[Run] = PrivateAttr([])

    stragglers: bool = True

    action: Action = "none"
    dry_run: bool = False
    hook: Annotated[list[str], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)] = []
    """A program and its first arguments."""
    max_per_hour: int | None = Field(None, ge=1)
    max_total: int | None = Field(None, ge=1)

    @property
    def runs(self) -> list[Run]:
        """Those of `jobs_file`."""
        return self._runs

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.password or self.password_file:
            raise ValueError("slurmrestd takes a token, not a password")
        if (self.token or self.token_file) and not self.url:
            raise ValueError("a token is for slurmrestd, so give its url")
        if self.jobs_file and (self.url or self.action != "none"):
            raise ValueError("jobs_file tells of the past, so it goes with neither url nor action")
        if self.jobs_file:
            try:
                self._runs = read_jobs(self.jobs_file, ZoneInfo(self.timezone), self.date_order)
            except InputError as error:
                raise ValueError(str(error)) from None
        return self
