"""This module plays a seeded random mixture of outages, clock jumps, repeats, churn and restarts to a daemon."""

import random
import signal
import time
from collections import Counter

from oddwatch_collectors.times import MINUTE_MS, parse_time
from tests.rig.bad_days import LEVELS, NODES, T0, readings
from tests.rig.programs import eventually

CONFIG = '[[stream]]\nname = "cluster"\nstep = "1m"\ngrace = 0.5\nscagnostics_ms = 0\nstall_after = "1h"\n'


class Sender:
    """`Sender` posts `bad_days.readings` to a daemon, as if their first minute had been `ago` minutes ago."""

    def __init__(self, live, ago):
        self.live, self.start = live, (round(time.time()) // 60 - ago) * MINUTE_MS
        self.acknowledged = 0

    def send(self, given):
        rows = [{"time": at - T0 + self.start, "node": node, sensor: value} for at, node, sensor, value in given]
        self.acknowledged += self.live.ingest(rows).raise_for_status().json()["accepted"]

    def steps(self, minutes, **how):
        for minute in minutes:
            self.send(readings(minute, **how))
        return self

    def counts(self):
        """Return the scoring's counters, after empty requests, which are answered once all before them is scored."""
        self.send([])
        self.send([])
        return self.live.status()["scoring"]

    def wait_for(self, minute):
        eventually(lambda: parse_time(self.live.status()["time"] or "2000") == self.start + minute * MINUTE_MS)

    def minutes(self):
        return [(at - self.start) // MINUTE_MS for at in self.live.get("streams/cluster/times")]

    def history(self, node):
        """Return a node's stored values, in the form of `bad_days.readings`."""
        points = self.live.get("streams/cluster/series", entity=node, limit=2000)
        return {
            (parse_time(point["time"]) - self.start + T0, node, sensor, round(value, 1))
            for point in points
            for sensor, value in point["values"].items()
            if value is not None
        }


class Mixture(Sender):
    """`Mixture` sends a fleet that is healthy throughout, in episodes that each have several troubles at once."""

    def __init__(self, live, seed):
        super().__init__(live, 600)
        self.dice, self.minute, self.truth, self.dropped = random.Random(seed), 0, set(), Counter()
        self.troubles = []
        self.duplicates = self._before = 0

    def play(self, episodes):
        self.calm(10)
        for _ in range(episodes):
            self._episode(set(self.dice.sample(["outage", "jump", "duplicates", "reordering", "churn"], 3)))
            self.counts()
            eventually(lambda: not self.live.status()["catching_up"])
            self.calm(6)

    def calm(self, minutes, **how):
        for _ in range(minutes):
            self.send(self._next(**how))

    def _check_received(self):
        """Check that the scoring has received all that this run of the stream acknowledged, and return its counters."""
        counts = self.counts()
        assert counts["received"] - self._before == self.acknowledged
        self.dropped.update(counts["dropped"])
        return counts

    def _next(self, jobs=(), ahead=0, **how):
        self.truth |= set(readings(self.minute, **how))
        self.minute += 1
        return readings(self.minute - 1, [*NODES, *jobs], ahead=ahead, **how)

    def _episode(self, troubles):
        dice = self.dice
        self.troubles.append(sorted(troubles))
        ahead = dice.choice([30, 1440, 525_600]) * ("jump" in troubles)
        requests = [
            self._next([f"job{self.minute - age}" for age in range(2)] * ("churn" in troubles), ahead)
            for _ in range(dice.randint(3, 10))
        ]
        if "outage" in troubles:
            requests = self._ragged([reading for request in requests for reading in request])
        if "duplicates" in troubles:
            once = sum(map(len, requests))
            requests = [copy for request in requests for copy in [request] * dice.choice([1, 1, 2])]
            self.duplicates += sum(map(len, requests)) - once
        if "reordering" in troubles:
            requests = [requests[n] for n in sorted(range(len(requests)), key=lambda n: n + dice.uniform(0, 3))]
        upset = dice.randrange(2 * len(requests))
        for number, request in enumerate(requests):
            self.send(request)
            if number == upset:
                dice.choice([self._kill, self._reload])()

    def _ragged(self, kept):
        """Split readings among senders, by node or by series, each of which sends in order and at its own pace."""
        shards = {(node, sensor): self.dice.randrange(4) for node in NODES for sensor in LEVELS}
        by_node, queues = self.dice.random() < 0.5, {}
        for reading in kept:
            queues.setdefault(reading[1] if by_node else shards.get(reading[1:3], 0), []).append(reading)
        size, requests = self.dice.choice([12, 30]), []
        while senders := [sender for sender, queue in queues.items() if queue]:
            queue = queues[self.dice.choice(senders)]
            requests.append(queue[:size])
            del queue[:size]
        return requests

    def _kill(self):
        self._check_received()
        self.live.kill()
        self.live.start()
        self._restart_counting("kill")

    def _reload(self):
        self._check_received()
        reloads = self.live.log.count("reloaded")
        self.live.configure(CONFIG + f"max_entities = {1000 + reloads}\n")
        self.live.process.send_signal(signal.SIGHUP)
        eventually(lambda: self.live.log.count("reloaded") > reloads)
        self._restart_counting("reload")

    def _restart_counting(self, after):
        self.troubles[-1].append(after)
        self._before, self.acknowledged = self.counts()["received"], 0


def check_bad_days(live, seed, episodes=6):
    """Play a mixture, check the alerts and counts, and return the fraction of readings stored at their true time."""
    days = Mixture(live, seed)
    days.play(episodes)
    days.calm(40)
    days.wait_for(days.minute - 1)
    assert [alert["summary"] for alert in live.get("alerts") if alert["severity"] != "info"] == [], days.troubles

    days.calm(3, hot=NODES[7:8])
    days.wait_for(days.minute - 1)
    counts = days._check_received()
    assert [alert["entities"] for alert in live.get("alerts") if alert["severity"] != "info"] == [NODES[7:8]]
    assert counts["received"] == counts["sent"] + sum(counts["dropped"].values()), days.troubles
    assert counts["errors"] == 0

    stored = {reading for node in NODES for reading in days.history(node)}
    counted = days.dropped.total() - days.dropped["stored_late"] - days.duplicates
    assert len(days.truth) - len(stored) <= max(counted, 0), (days.troubles, days.dropped)
    assert max(days.minutes()) == days.minute - 1, days.troubles
    return len(days.truth & stored) / len(days.truth)
