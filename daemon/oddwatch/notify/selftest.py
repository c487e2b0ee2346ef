"""Send one made-up alert straight to receivers, to show that they work."""

import asyncio
import secrets
from collections.abc import Sequence

from oddwatch.config.notifiers import Notifier
from oddwatch.config.root import Config
from oddwatch.model.event import AlertEvent
from oddwatch.notify.receiver import DeliveryError, Notification, Receiver
from oddwatch.notify.receivers.registry import make_receivers
from oddwatch_collectors.times import format_time, now_ms


async def try_notifiers(config: Config, notifiers: Sequence[Notifier]) -> dict[str, str | None]:
    """By lane: what went wrong, or None."""
    now, summary = format_time(now_ms()), "This is a test of Oddwatch's notifications, and nothing is wrong."
    event = AlertEvent(
        id=f"test-{secrets.token_hex(4)}",
        time=now,
        state="firing",
        severity="warning",
        kind="outlier",
        stream=config.stream[0].name,
        entities=["test-node"],
        sensors=[],
        summary=summary,
        since=now,
        started=now,
        kinds=["outlier"],
        rules=["unexplained"],
        nodes=["test-node"],
        labels={"subject": "test-node", "test": "true"},
        racks={},
        details=[summary],
        link="",
    )

    async def attempt(receiver: Receiver) -> str | None:
        try:
            await receiver.send(Notification(event))
        except DeliveryError as error:
            return str(error)
        finally:
            await receiver.close()
        return None

    address = f"{config.server.external_url or config.server.address()}/"
    lanes = {name: receiver for one in notifiers for name, receiver in make_receivers(one, lambda _: address).items()}
    return dict(zip(lanes, await asyncio.gather(*map(attempt, lanes.values())), strict=True))
