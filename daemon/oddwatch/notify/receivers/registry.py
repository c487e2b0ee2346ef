"""This module lists every type of notifier that a config may name.

To add a type, write one module in this package with a subclass of `Notifier` and a subclass of `Receiver`, as in
`webhook.py`, and add one line to `_TYPES`.
"""

from functools import reduce
from operator import or_
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from oddwatch.notify.notifier import Notifier

_TYPES = [
    "alertmanager:AlertmanagerNotifier",
    "webhook:WebhookNotifier",
    "apprise.notifier:AppriseNotifier",
    "mqtt:MqttNotifier",
]
"""Each entry is a module of this package and the settings class in that module."""

NOTIFIERS: list[type[Notifier]] = [resolve_name(f"{__package__}.{entry}") for entry in _TYPES]

if TYPE_CHECKING:
    AnyNotifier = Notifier
else:
    # pydantic validates a table as the member of this union that the table's `type` key names.
    AnyNotifier = Annotated[reduce(or_, NOTIFIERS), Field(discriminator="type")]
