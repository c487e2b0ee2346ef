"""This module defines the `kafka` collector. It imports the Kafka client, which is an extra, only when it runs."""

from oddwatch_collectors.collector import Sink
from oddwatch_collectors.transports.kafka.config import KafkaSettings


class KafkaCollector(KafkaSettings):
    """`KafkaCollector` reads topics from Kafka, and after a restart goes on from the offsets in the journal."""

    async def run(self, sink: Sink) -> None:
        from oddwatch_collectors.transports.kafka.consumer import KafkaReader

        await KafkaReader(self, sink).run()
