"""This module defines how a request names the operator who acts, and gives that operator's comment.

A POST request gives both in its body, and a DELETE request gives both in its query.
"""

from typing import Annotated

from fastapi import Query
from pydantic import BaseModel, ConfigDict, Field

from oddwatch.api.parameters import time_or

_AUTHOR_HELP = "This name of the operator is recorded with the change."

AuthorParam = Annotated[str, Query(max_length=200, description=_AUTHOR_HELP)]
CommentParam = Annotated[str, Query(max_length=2000)]


class Remark(BaseModel):
    """A remark says who makes a change, and why."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    created_by: str = Field("", max_length=200, description=_AUTHOR_HELP)
    comment: str = Field("", max_length=2000)


class AlertRemark(Remark):
    """A remark about an alert may also say which of the alert's events the operator has read."""

    seen: str | None = Field(None, max_length=64, description="Give the `time` of the event that was read.")

    @property
    def seen_time(self) -> int | None:
        """Return `seen` in milliseconds since the epoch."""
        return time_or(self.seen, 0) if self.seen else None
