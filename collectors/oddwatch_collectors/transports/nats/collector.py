"""This module defines the `nats` collector. It imports the NATS client, which is an extra, only when it is used."""

from oddwatch_collectors.collector import Reader, Sink
from oddwatch_collectors.transports.nats.config import NatsSettings


class NatsCollector(NatsSettings):
    """`NatsCollector` subscribes to subjects on core NATS, which keeps nothing for a subscriber that is away."""

    def prepare(self, reader: Reader) -> None:
        # This comes first, since it names the extra if that is missing.
        super().prepare(reader)
        from oddwatch_collectors.transports.nats.consumer import login_options

        login_options(self)

    async def run(self, sink: Sink) -> None:
        from oddwatch_collectors.transports.nats.consumer import listen

        await listen(self, sink)
