"""These schemas describe the messages that a stream's websocket sends. The field `type` tells them apart."""

from typing import Literal

from typing_extensions import TypedDict

from oddwatch.api.schemas.alerts import AlertEventJson, AlertStatusFields, FiringAlertJson
from oddwatch.api.schemas.frames import FrameJson
from oddwatch.api.schemas.streams import StreamStatusJson


class SnapshotMessageJson(TypedDict):
    """A snapshot is the first message, and comes again if the client falls far behind."""

    type: Literal["snapshot"]
    stream: StreamStatusJson
    alerts: list[FiringAlertJson]
    frame: FrameJson | None
    """The frame is null before the first step. With `format=binary` it is null too, and follows as its own message."""


class AlertMessageJson(AlertEventJson):
    """An alert message carries an alert event."""

    type: Literal["alert"]


class StatusMessageJson(AlertStatusFields):
    """A status message says that a firing alert's findings, peak, silences or acknowledgement have changed."""

    type: Literal["status"]
    id: str


TextMessage = SnapshotMessageJson | FrameJson | AlertMessageJson | StatusMessageJson
