"""From a notifier's settings to its receivers."""

from collections.abc import Callable
from typing import Any

from oddwatch.config.notifiers import Notifier
from oddwatch.notify.receiver import Linker, Receiver
from oddwatch.notify.receivers import alertmanager, mqtt, webhook
from oddwatch.notify.receivers.apprise import send

_RECEIVERS: dict[str, Callable[[Any, Linker], list[Receiver]]] = {
    "alertmanager": alertmanager.receivers,
    "apprise": send.receivers,
    "mqtt": mqtt.receivers,
    "webhook": webhook.receivers,
}


def make_receivers(notifier: Notifier, link: Linker) -> dict[str, Receiver]:
    """Return the receivers by their places. Each gets a queue of its own, so one that is down delays no other."""
    receivers = _RECEIVERS[notifier.type](notifier, link)
    return {f"{notifier.title}/{n + 1}" if n else notifier.title: receiver for n, receiver in enumerate(receivers)}
