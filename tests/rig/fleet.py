"""This module gives tests small simulated fleets to tamper with and score."""

import numpy as np

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.scorer import FleetScorer
from oddwatch.model.step import Step
from oddwatch_collectors.simulators.cluster import SimulatedCluster
from oddwatch_collectors.times import format_time

START, STEP = 1_700_000_100_000, 300_000
FANS = ["fan1_rpm", "fan2_rpm", "fan3_rpm", "fan4_rpm"]


class Fleet:
    """A `Fleet` holds a healthy cluster's readings in `cube`, an array of steps by nodes by sensors."""

    def __init__(self, steps=40, nodes=80, seed=3):
        cluster = SimulatedCluster(nodes, seed, faults=False)
        tables = [cluster.step(0).table() for _ in range(steps)]
        self.nodes, self.sensors = sorted(cluster.names), tables[0][1]
        self.times = [START + STEP * step for step in range(steps)]
        self.labels = {}
        self.cube = np.full((steps, nodes, len(self.sensors)), np.nan)
        for step, (names, _, values) in enumerate(tables):
            self.cube[step, np.searchsorted(self.nodes, names)] = values
        # The simulator's own gaps are filled, so that a test has only those that it makes.
        for step in [*range(1, steps), *range(steps - 2, -1, -1)]:
            for other in (step - 1, (step + 1) % steps):
                self.cube[step] = np.where(np.isnan(self.cube[step]), self.cube[other], self.cube[step])

    def at(self, nodes=None, sensors=None, start=0, stop=None):
        """Return an index into `cube` for these nodes, sensors and steps. None stands for all."""
        rows = [self.nodes.index(n) for n in np.atleast_1d(self.nodes if nodes is None else nodes)]
        columns = [self.sensors.index(s) for s in np.atleast_1d(self.sensors if sensors is None else sensors)]
        return np.ix_(range(len(self.cube))[start:stop], rows, columns)

    def steps(self):
        order = np.argsort(self.sensors)
        for time, values in zip(self.times, self.cube, strict=True):
            rows = [row for row in np.argsort(self.nodes) if not np.isnan(values[row]).all()]
            names = [self.nodes[row] for row in rows]
            yield Step(time, names, sorted(self.sensors), values[np.ix_(rows, order)], self.labels, {}, {})

    def rows(self):
        """Return each step as a list of objects in the json input format."""
        return [
            [
                {
                    "time": format_time(step.time),
                    "node": node,
                    **{s: v for s, v in zip(step.sensors, row, strict=True) if v == v},
                }
                for node, row in zip(step.entities, step.values.tolist(), strict=True)
            ]
            for step in self.steps()
        ]

    def outcomes(self, *, frames=True, **settings):
        scorer = FleetScorer(FleetStream(name="cluster", **settings), frames=frames)
        outcomes = [scorer.score(step) for step in self.steps()]
        assert not any(outcome.errors for outcome in outcomes), [o.errors for o in outcomes if o.errors]
        return outcomes

    def events(self, **settings):
        """Score the fleet, and return the events that would page."""
        outcomes = self.outcomes(frames=False, **settings)
        return [event for outcome in outcomes for event in outcome.events if event.severity != "info"]

    def step_of(self, event):
        return [format_time(time) for time in self.times].index(event.time)


def ill_fleet(steps=16, node="compute-1-5", start=8, stop=None):
    """Return a fleet of 24 nodes in which one node's fan stops from the step `start` to the step `stop`."""
    fleet = Fleet(steps, 24)
    fleet.nodes[fleet.nodes.index("compute-1-5")] = node
    fleet.cube[fleet.at(node, "fan2_rpm", start, stop)] = 0
    return fleet
