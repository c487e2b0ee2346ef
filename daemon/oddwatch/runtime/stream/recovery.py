"""`StreamRecovery` brings a newly built stream up to date from the store, at a start or a reload.

It works in two stages, so that a reload can still be refused cleanly after every stream has been read.
"""

import logging
from collections import Counter

from msgspec.structs import replace

from oddwatch.pipeline.inputs import Input
from oddwatch.pipeline.outcome import Outcome
from oddwatch.runtime.stream.worker import StreamWorker
from oddwatch.store.history.frames import StreamHistory
from oddwatch.store.migrate.alert_ids import migrate_alert_ids
from oddwatch_collectors.times import now_ms

log = logging.getLogger("oddwatch.stream")


class StreamRecovery:
    """`StreamRecovery` blocks on the disk, and is used only while the stream's threads are not running."""

    def __init__(self, worker: StreamWorker) -> None:
        self._worker, self._parts = worker, worker.parts
        self._resumed = Outcome()
        self._unapplied: list[tuple[int, Input]] = []

    def load(self) -> None:
        """Read the stream's checkpoint and journal, and publish nothing. Raise InputError if they are damaged."""
        parts = self._parts
        parts.journal.restore(parts.pipeline)
        if parts.shards:
            if problem := parts.shards.wait():
                log.warning("%s: scoring goes on in this process for now: %s", parts.stream.name, problem)
            parts.pipeline.move_to(parts.shards)
        self._resumed = parts.pipeline.resume(StreamHistory(parts.store.history, parts.stream.name))
        self._unapplied = list(parts.journal.unapplied())

    def replay(self) -> None:
        """Apply what `load` has read, and publish the alert events that follow from that and from the config."""
        worker, parts = self._worker, self._parts
        parts.dispatcher.update_hold(reading_past_data=worker.status.reading_past_data, busy=False)
        parts.dispatcher.dispatch(self._resumed, None, now_ms())
        quarantined = parts.journal.quarantined_readings
        parts.counters.count(received=parts.pipeline.open_readings() + quarantined)
        parts.dispatcher.count(0, Counter(set_aside=quarantined))
        for number, item in self._unapplied:
            worker.apply(number, item)
        self._unapplied = []
        parts.journal.mark_replayed()
        worker.pop_losses()  # What the replay dropped was reported when it first happened.
        if parts.dispatcher.show_stored(parts.pipeline.time):
            worker.status.skip_warm_up()
        self.take_over()

    def take_over(self) -> None:
        """Make the router and the store agree with this stream: a new one, or an old one after a refused reload."""
        worker, latest = self._worker, self._worker.status.latest
        for sink in self._parts.sinks:
            sink.latest = latest.frame.time if latest else None
        self._reconcile_alerts()
        worker.refresh()
        worker.sync_names()
        self._parts.collector_ids.save()
        worker.checkpoint()

    def _reconcile_alerts(self) -> None:
        """Give the router the pipeline's firing alerts. They differ after a full disk, or a time out of the config."""
        router, alerts = self._parts.router, self._parts.pipeline.alerts
        routed = {alert.event.id: alert.event for alert in router.alerts(self._parts.stream.name)}
        if alerts.provisional:
            migrate_alert_ids(alerts, list(routed.values()))
        firing = {key: incident.event for key, incident in alerts.incidents.items() if incident.event}
        stale = [event for key, event in firing.items() if key not in routed or event.evidence != routed[key].evidence]
        router.publish([replace(event, quiet=True) for event in stale], [])
        router.withdraw([event for key, event in routed.items() if key not in firing], "its state was lost")
