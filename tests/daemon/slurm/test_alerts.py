"""These tests check how the node states and the jobs that Slurm reports change a fleet's alerts."""

import msgspec
import numpy as np
import pytest

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.pipeline import FleetPipeline
from oddwatch.model.slurm import SlurmJob, SlurmNode
from oddwatch.notify.receivers.apprise.message import compose_message
from oddwatch.notify.truncate import json_renderer, truncated
from oddwatch.pipeline.inputs import Accept, Data, SlurmUpdate
from oddwatch.store.codec import messagepack
from oddwatch_collectors.batch import Batch, from_columns
from tests.rig.gpus import GpuCluster
from tests.rig.room import START, minute_of

NODES = [f"compute-1-{number}" for number in range(1, 17)]
HEALTHY = {"gpu0_temp": 62, "gpu0_power": 500, "gpu0_util": 97, "gpu0_mhz": 1900, "inlet_temp": 20}
HEALTHY |= {"fan1_rpm": 9000, "fan2_rpm": 9000}
DRAINED, LOST = SlurmNode(("idle", "drain"), "DIMM"), SlurmNode(("down", "not_responding"), "Not responding")


class Cluster:
    """A `Cluster` scores sixteen identical nodes under Slurm. Nodes are given by number, and times in minutes."""

    def __init__(self, step=60, **settings):
        self.stream = FleetStream(name="s", **{"slurm": {}, "sensor": {"gpu0_mhz": {"role": "clock"}}} | settings)
        self.pipeline = FleetPipeline(self.stream, frames=False)
        self.step = step
        self.seconds = 0
        self.inputs = []
        self.events = []
        self.changed = {}
        self._random = np.random.default_rng(1)
        self.slurm(dict.fromkeys(range(1, 17), SlurmNode(("idle",))))

    def apply(self, pipeline_input):
        self.inputs.append(pipeline_input)
        for outcome in self.pipeline.apply(pipeline_input):
            assert not outcome.errors
            self.events += outcome.events
        return self

    def slurm(self, nodes, jobs=None):
        """Report these changes from Slurm. A job that maps to None has ended."""
        return self.apply(SlurmUpdate(0, 0, {NODES[n - 1]: node for n, node in nodes.items()}, jobs or {}))

    def job(self, name, numbers):
        return self.slurm({}, {name: SlurmJob(name, tuple(NODES[n - 1] for n in numbers), START, "ann", "gpu", "@all")})

    def set(self, *numbers, **readings):
        """Have these nodes report these readings from now on, and healthy values for their other sensors."""
        self.changed |= dict.fromkeys(numbers, readings)
        return self

    def silence(self, *numbers):
        return self.set(*numbers, **dict.fromkeys(HEALTHY, np.nan))

    def run(self, minutes):
        for _ in range(60 * minutes // self.step):
            values = np.array([list((HEALTHY | self.changed.get(n, {})).values()) for n in range(1, 17)])
            values = values * self._random.normal(1, 0.005, values.shape)
            row, column = np.nonzero(~np.isnan(values))
            readings = from_columns(START + 1000 * self.seconds, row, column, values[row, column])
            self.apply(Data(0, Batch(readings, NODES, list(HEALTHY)), True))
            self.seconds += self.step
        return self

    @property
    def outlines(self):
        """Return the state, the severity, the kind and the node numbers of each event."""
        return [(e.state, e.severity, e.kind, sorted(NODES.index(n) + 1 for n in e.entities)) for e in self.events]

    @property
    def stragglers(self):
        return [event for event in self.events if "straggler" in event.summary]


@pytest.mark.parametrize(
    "state", [DRAINED, LOST, SlurmNode(("idle", "powered_down")), SlurmNode(("down", "reboot_issued"))]
)
@pytest.mark.slow
def test_a_node_that_is_out_is_alerted_as_silent_only_once_it_has_been_back_for_a_while(state):
    cluster = Cluster().run(10).slurm({3: state}).silence(3).run(40)
    assert cluster.slurm({3: SlurmNode(("idle",))}).run(5).outlines == []
    assert cluster.run(10).outlines == [("firing", "warning", "silent", [3])]
    assert "went out of service in Slurm" in cluster.slurm({3: state}).events[-1].summary
    assert len(cluster.run(20).events) == 2


@pytest.mark.slow
def test_many_that_are_switched_off_are_no_outage_but_many_that_slurm_loses_are():
    many = range(1, 11)
    assert Cluster().run(10).slurm(dict.fromkeys(many, DRAINED)).silence(*many).run(30).outlines == []
    cluster = Cluster().run(10).silence(*many).slurm(dict.fromkeys(many, LOST)).run(30)
    assert cluster.outlines == [("firing", "critical", "silent", [])]
    assert "taken out of service" in cluster.slurm(dict.fromkeys(many, DRAINED)).run(20).events[-1].summary
    assert len(cluster.events) == 2


@pytest.mark.slow
def test_a_node_that_a_person_took_out_pages_only_for_danger_and_never_joins_its_neighbours_page():
    cluster = Cluster().run(10).slurm({3: DRAINED}).set(3, 4, fan2_rpm=0).run(30)
    assert cluster.outlines == [("firing", "critical", "degraded", [4])]
    cluster = Cluster().run(10).set(3, fan2_rpm=0).run(10).slurm({3: DRAINED}).run(30)
    assert [state for state, *_ in cluster.outlines] == ["firing", "resolved"]
    assert cluster.set(3, gpu0_temp=104).run(2).outlines[2:] == [("firing", "critical", "limit", [3])]


@pytest.mark.slow
def test_a_node_that_saves_power_has_lost_no_gpu_and_keeps_the_alert_that_it_had():
    cluster = Cluster().run(10).set(12, fan2_rpm=0).run(10)
    cluster.slurm(dict.fromkeys((3, 12), SlurmNode(("idle", "powered_down"))))
    cluster.set(3, **{name: np.nan for name in HEALTHY if name.startswith("gpu")}).run(60)
    assert cluster.slurm({3: SlurmNode(("idle",))}).run(5).outlines == [("firing", "critical", "degraded", [12])]
    assert cluster.run(40).outlines[1:] == [("firing", "warning", "degraded", [3])]


@pytest.mark.parametrize("reason", ["oddwatch: alert 1", "NHC: gpu missing"])
def test_a_drain_by_a_program_ends_no_alert(reason):
    cluster = Cluster().run(10).set(3, fan2_rpm=0).run(10).slurm({3: SlurmNode(("idle", "drain"), reason)}).run(30)
    assert cluster.outlines == [("firing", "critical", "degraded", [3])]


def test_messages_name_the_jobs_and_a_crowd_of_them_is_cut_to_fit():
    cluster = Cluster().job("7", [2, 3])
    for number in range(100, 300):
        cluster.job(str(number), [3])
    (event,) = cluster.run(10).set(3, fan2_rpm=0).run(10).events
    body = compose_message(event, "", "text", 100, lambda _: True).body
    assert "Jobs: 7 (ann, \uff20all), 100 (ann" in body
    assert "compute-1-3 is idle" in body
    record = msgspec.json.decode(truncated(json_renderer(event, lambda _: ""), 2000))
    assert (record["jobs"][0]["id"], len(record["jobs"]) + record["omitted"]["jobs"]) == ("7", 50)


@pytest.mark.parametrize("step", [20, 60, 300])
@pytest.mark.slow
def test_a_busy_gpu_on_a_low_clock_pages_once_a_day(step):
    cluster = Cluster(step).job("7", range(1, 9)).run(20).set(3, gpu0_mhz=1400).run(40)
    assert cluster.outlines == [("firing", "warning", "outlier", [3])]
    assert "compute-1-3 is a straggler in job 7 of ann: it runs slower" in cluster.events[0].summary
    assert 40 <= minute_of(cluster.events[0]) <= 50
    cluster.slurm({}, {"7": None}).job("8", range(1, 5)).run(40)
    assert [outline[:2] for outline in cluster.outlines[1:]] == [("resolved", "warning"), ("firing", "info")]


@pytest.mark.parametrize(
    ("readings", "phrase"),
    [
        ({"gpu0_temp": 72}, "runs hotter"),
        ({"gpu0_mhz": 300, "gpu0_util": 2, "gpu0_power": 70, "gpu0_temp": 30}, "gets less done"),
        ({"gpu0_mhz": 1820}, None),
        ({"gpu0_temp": 72, "gpu0_power": 650}, None),
        ({"gpu0_temp": 72, "inlet_temp": 29}, None),
    ],
)
@pytest.mark.slow
def test_what_has_another_explanation_is_only_information_or_no_alert(readings, phrase):
    found = Cluster().job("7", range(1, 9)).set(3, **readings).run(45).stragglers
    assert [(event.severity, phrase in event.summary) for event in found] == ([("info", True)] if phrase else [])


@pytest.mark.slow
def test_no_straggler_in_a_pair_on_a_shared_node_among_unlike_nodes_or_for_a_moment():
    cluster = Cluster(group=[{"name": "older", "match": "compute-1-16"}]).set(1, 3, 16, gpu0_mhz=1400)
    cluster.job("pair", [1, 2]).job("big", [3, 4, 5, 6]).job("guest", [3]).job("mixed", range(10, 17))
    assert cluster.set(11, gpu0_mhz=1400).run(10).set(11).run(40).outlines == []


@pytest.mark.slow
def test_an_accepted_straggler_stays_quiet_for_its_job():
    cluster = Cluster().job("7", range(1, 9)).set(3, gpu0_mhz=1400).run(30)
    cluster.apply(Accept(0, cluster.events[0].id)).run(40)
    assert [state for state, *_ in cluster.outlines] == ["firing", "resolved"]


def test_partitions_and_features_make_peer_groups():
    def groups(**settings):
        cluster = Cluster(**settings).run(1)
        old, new = (
            SlurmNode(("idle",), "", ("all", "old"), ("ib", "v100")),
            SlurmNode(("idle",), "", ("all",), ("h100", "ib")),
        )
        cluster.slurm({number: old if number <= 6 else new for number in range(1, 17)}).run(1)
        return {group["name"]: group["nodes"] for group in cluster.pipeline.sensors_and_groups()[1]}

    assert groups(group_by="partition") == {"old": 6, "all": 10}
    assert groups(group_by="features") == {"ib,v100": 6, "h100,ib": 10}
    assert groups(group=[{"name": "a", "labels": {"features": "H100", "partition": "all"}}]) == {"a": 10, "other": 6}


@pytest.mark.slow
def test_a_replay_from_any_checkpoint_gives_the_same_alerts():
    cluster = Cluster().job("7", range(1, 9)).run(10).set(3, gpu0_mhz=1400).set(5, fan2_rpm=0).silence(12, 15).run(5)
    cluster.slurm({12: DRAINED}).run(25).apply(SlurmUpdate(0, 0, {}, {"7": None}, "a cap")).run(3).slurm({5: DRAINED})
    pipeline, events = FleetPipeline(cluster.stream, frames=False), []
    for pipeline_input in cluster.inputs:
        pipeline = messagepack.load(messagepack.dump(pipeline), FleetPipeline(cluster.stream, frames=False))
        events += pipeline.resume().events
        events += [
            event
            for outcome in pipeline.apply(messagepack.load(messagepack.dump(pipeline_input)))
            for event in outcome.events
        ]
    assert events == cluster.events
    assert len(events) == 7


def test_slurms_states_are_forgotten_when_the_config_loses_its_slurm_table():
    cluster = Cluster().run(10).slurm({3: DRAINED}).silence(3).apply(SlurmUpdate(0, 0, {}, {}, "a cap")).run(20)
    cluster.pipeline = messagepack.load(
        messagepack.dump(cluster.pipeline), FleetPipeline(FleetStream(name="s"), frames=False)
    )
    assert [event.state for event in cluster.pipeline.resume().events] == ["resolved"]
    assert cluster.run(15).outlines[-1] == ("firing", "warning", "silent", [3])


@pytest.mark.slow
def test_on_dcgms_fields_a_slow_gpu_is_a_straggler_and_only_a_fatal_xid_is_a_failed_part():
    def tamper(minute, fields):
        fields["SM_CLOCK"][2, 1] *= 0.85
        fields["XID_ERRORS"][[8, 9, 10], 0] = np.array([79, 45, 94]) * (minute > 20)

    cluster = GpuCluster(step=60, slurm={"action": "drain"})
    cluster.weight[:], cluster.traffic[:], cluster.ends[:] = 0.9, 0.5, np.inf
    job = SlurmJob("7", tuple(cluster.names[:8]))
    list(cluster.pipeline.apply(SlurmUpdate(0, 0, dict.fromkeys(cluster.names, SlurmNode(("mixed",))), {"7": job})))
    found = [event for event in cluster.run(35, tamper).events if "straggler" in event.summary]
    assert [(event.severity, event.entities) for event in found] == [("warning", ["gpu03"])]
    assert [(fault.entity, fault.broken) for fault in cluster.pipeline.faults[1]] == [("gpu09", True), ("gpu11", False)]
