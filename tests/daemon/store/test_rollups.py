"""The coarse levels of history hold each step once, whatever happens to the store."""

import sqlite3
from collections import defaultdict
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from oddwatch.analytics.trend import trend
from oddwatch.model.frame import Frame
from oddwatch.model.rewind import Rewind
from oddwatch.model.sensor import Sensor
from oddwatch.report.health import Health
from oddwatch.report.stored_health import stored_health
from oddwatch.store.backfill import Backfill
from oddwatch.store.directory import Store
from oddwatch.store.history.frames import WIDTHS
from oddwatch.store.rollup.compact import Rollups
from oddwatch.store.rollup.segments import snapshot, times_of
from oddwatch_collectors.batch import READING, Batch
from oddwatch_collectors.times import EARLIEST, LATEST
from tests.rig.fleet import Fleet

MINUTE, HOUR, DAY = 60_000, 3_600_000, 86_400_000
MIDNIGHT, ROOM = 19_700 * DAY, 1 << 40


class Site:
    """A store, and beside it every reading that it was given."""

    def __init__(self, folder):
        self.store, self.random = Store(folder), np.random.default_rng(1)
        self.history, self.clock, self.truth = self.store.history, 0, {}
        self.levels, self.amender = Rollups(self.history), Backfill(self.history, "s")

    def add(self, times, nodes="abc", sensors="xy"):
        for time in times:
            values = self.random.integers(20, 90, (len(nodes), len(sensors))).astype(np.float32)
            values[self.random.random(values.shape) < 0.1] = np.nan
            labels, described = [{"group": "all"}] * len(nodes), [Sensor(s, "temperature", "°C") for s in sensors]
            bands = {"all": {sensor: [1, 2, ord(sensor), 200, 300] for sensor in sensors}}
            frame = Frame(time, len(nodes), [*nodes], labels, described, values, values, values - 2, [], {}, bands, {})
            self.clock += 1
            self.history.add("s", frame, self.clock)
            self.truth[time] = {(n, s): values[r, c] for r, n in enumerate(nodes) for c, s in enumerate(sensors)}

    def fill(self, time, node, sensor, value):
        readings = np.zeros(1, READING)
        readings["time"], readings["value"] = time, value
        stored = self.amender.fill(Batch(readings, [node], [sensor]), 1000, self.clock)["stored_late"]
        if stored:
            self.truth.setdefault(time, {})[node, sensor] = value
        return stored

    def redate(self, start, by):
        self.amender.redate(Rewind(start, by, EARLIEST))
        self.truth = {time - by * (time >= start): own for time, own in self.truth.items()}

    def build(self):
        return len(list(self.levels.catch_up()))

    def count(self, table, where="1"):
        return self.history.database.rows(f"SELECT count(*) FROM {table} WHERE {where}")[0][0]

    def trend(self, nodes="abc", start=EARLIEST, end=LATEST, points=600):
        return trend(self.history, "s", [*nodes], [], start, end, points)

    def check(self, nodes="abcd", points=(2, 9, 600)):
        with snapshot(self.history, "s") as past:
            for widest in 0, *WIDTHS:
                assert sorted(times_of(past.cover(EARLIEST, LATEST, widest))) == sorted(self.truth)
        for most in points:
            found, cells = self.trend(nodes, points=most), defaultdict(list)
            for time, own in self.truth.items():
                for key, value in own.items():
                    if key[0] in nodes and not np.isnan(value):
                        cells[key, time // found.step * found.step if found.step else time].append(value)
            assert {key for key, _ in cells} <= found.series.keys()
            assert len(found.times) <= most or not found.step
            for key, lines in found.series.items():
                for line, how in ("mean", np.mean), ("min", min), ("max", max):
                    due = [how(cells.get((key, time), [np.nan])) for time in found.times]
                    np.testing.assert_allclose(lines[line], due, rtol=2e-3 * (line == "mean"))


@pytest.fixture
def site(tmp_path):
    made = Site(tmp_path)
    yield made
    made.store.close()


def steps(count, step=MINUTE, start=MIDNIGHT):
    return range(start, start + count * step, step)


@pytest.mark.parametrize(
    ("step", "start"),
    [(step, MIDNIGHT - 3 * MINUTE) for step in (5000, MINUTE, 16 * MINUTE, HOUR, DAY, 31 * DAY)] + [(MINUTE, -HOUR)],
)
def test_a_trend_is_the_same_before_the_levels_are_built_after_and_once_the_steps_are_gone(site, step, start):
    site.add(steps(100, step, start))
    site.check()
    assert site.build()
    site.check()
    site.levels.prune(site.clock + 1, 0, ROOM)
    assert (site.count("frames"), site.count("buckets", f"width < {HOUR}")) == (0, 0)
    site.check()
    found = site.trend()
    np.testing.assert_allclose(found.series["a", "x"]["expected"], found.series["a", "x"]["mean"] - 2, rtol=1e-3)
    assert [set(line) for line in found.peers["y"].values()] == [{1}, {ord("y")}, {300}]
    with snapshot(site.history, "s") as past:
        assert past.span() == (start, None, start + 99 * step)
    site.levels.prune(site.clock + 1, site.clock + 1, ROOM)
    assert [site.count(table) for table in ("buckets", "bucket_blocks", "rosters", "stale")] == [0] * 4


def test_a_level_that_would_save_nothing_is_left_out(site):
    site.add(steps(30, DAY))
    site.build()
    assert site.count("buckets") == site.count("buckets", f"width = {DAY}") == 29


@pytest.mark.parametrize("seed", range(12))
def test_no_order_of_events_loses_a_step_or_counts_one_twice(site, seed):
    random, time = np.random.default_rng(seed), MIDNIGHT - HOUR
    step = [7000, MINUTE, 2 * MINUTE, 25 * MINUTE][seed % 4]
    for _ in range(40):
        match random.integers(7):
            case 0:
                site.build()
            case 1:
                site.levels.prune(site.clock - int(random.integers(4)), 0, ROOM)
            case 2 if site.truth:
                site.fill(time - 1000 * int(random.integers(1, 7)) - step * int(random.integers(1, 9)), "e", "x", 5)
            case _:
                count = int(random.integers(1, 8))
                site.add(steps(count, step, time), random.choice(["abc", "bcd", "a"]), random.choice(["xy", "yz"]))
                time += count * step
    site.check()


def test_many_nodes_that_come_and_go_stay_in_their_rows(site):
    names = [f"n{number:04}" for number in range(1500)]
    for part, (nodes, sensors) in enumerate([(names[200:], "xy"), (names[::2], "abcdefghijklmnopqrstuvwxyz")]):
        site.add(steps(6, start=MIDNIGHT + part * 6 * MINUTE), nodes, sensors)
    site.levels.prune(site.clock + 1, 0, ROOM)
    site.check([names[n] for n in (1499, 0, 1, 63, 64, 256, 1023, 1024, 1498)], [2])


def test_late_readings_reach_the_levels(site):
    site.add(time for time in steps(130) if time != MIDNIGHT + 7 * MINUTE)
    site.build()
    gap = next(time for time, own in site.truth.items() if np.isnan(own["a", "x"]))
    assert site.fill(gap, "a", "x", 140) == site.fill(MIDNIGHT + 7 * MINUTE, "b", "y", 1) == 1
    assert site.fill(MIDNIGHT + 70 * MINUTE, "d", "z", 3) == 1
    site.check()
    site.build()
    site.check()
    site.levels.prune(100, 0, ROOM)
    # This step is now only in its buckets, and a second one must not be made beside it.
    assert site.fill(MIDNIGHT + 20 * MINUTE, "a", "x", 140) == 0
    site.check()


def test_a_step_that_is_stored_again_after_a_restart_takes_the_place_of_the_first(site):
    site.add(steps(130))
    site.build()
    site.add(steps(80, start=MIDNIGHT + 55 * MINUTE))
    site.check()
    site.levels.prune(site.clock + 1, 0, ROOM)
    site.check()


@pytest.mark.parametrize("ahead", [25 * MINUTE, 400 * DAY])
def test_the_levels_follow_steps_that_are_dated_anew(site, ahead):
    site.add([*steps(65), *steps(130, start=MIDNIGHT + 65 * MINUTE + ahead)])
    site.build()
    site.redate(MIDNIGHT + 65 * MINUTE + ahead, ahead)
    site.check()
    site.levels.prune(site.clock + 1, 0, ROOM)
    site.check()


@pytest.mark.parametrize("change", [lambda s: s.redate(MIDNIGHT, DAY), lambda s: s.fill(MIDNIGHT, "d", "x", 1)])
def test_a_change_while_a_bucket_is_being_built_is_not_lost(site, change):
    site.add(steps(11))
    pauses = iter(range(1000))
    site.build()
    site.add([MIDNIGHT, MIDNIGHT + 11 * MINUTE])
    list(Rollups(site.history, lambda _: next(pauses) == 8 and change(site)).catch_up())
    assert site.history.redatings or ("d", "x") in site.truth[MIDNIGHT]
    site.check()
    site.levels.prune(site.clock + 1, 0, ROOM)
    site.check()


def test_a_full_disk_puts_the_work_off_and_does_not_stop_deleting(site):
    site.add(steps(70), [f"n{number:03}" for number in range(300)])
    writer = site.history.database._writer
    writer.execute("PRAGMA max_page_count = 1")
    with pytest.raises(sqlite3.OperationalError, match="full"):
        site.build()
    site.check(["n001"])
    site.levels.prune(11, 0, ROOM)
    assert site.count("frames") == 60
    writer.execute("PRAGMA max_page_count = 1000000")
    site.build()
    assert site.count("buckets", f"width = {HOUR}") == 1
    with snapshot(site.history, "s") as past:
        assert times_of(past.cover(MIDNIGHT + 10 * MINUTE, LATEST)).tolist() == sorted(site.truth)[10:]


def test_a_damaged_step_holds_up_no_other(site, caplog):
    site.add(steps(130))
    site.history.write([("UPDATE blocks SET cells = x'00' WHERE time = ?", (MIDNIGHT,))])
    site.build()
    assert (site.count("buckets", f"width = {HOUR}"), site.build()) == (1, 0)
    assert "cannot sum up" in caplog.text


def test_within_the_size_limit_steps_go_first_but_not_all_of_them(site):
    nodes, most = [f"n{number:03}" for number in range(100)], 1 << 20
    for day in range(4):
        site.add(steps(144, 10 * MINUTE, MIDNIGHT + day * DAY), nodes, "stuvwxyz")
        site.levels.prune(0, 0, most)
        assert site.history.database.used_bytes() <= most
    assert 6 < site.count("frames") < 144
    site.check(["n050"])
    assert site.trend(["n050"], start=MIDNIGHT + 4 * DAY - HOUR).step == 0


def test_an_outage_is_a_gap_and_a_short_period_has_its_own_steps(site):
    site.add([*steps(60), *steps(60, start=MIDNIGHT + 5 * HOUR)])
    site.build()
    for points, step in (600, 0), (40, 10 * MINUTE):
        found = site.trend(points=points)
        empty = [time for time, peers in zip(found.times, found.peers["x"]["low"], strict=True) if np.isnan(peers)]
        assert (found.step, empty) == (step, [MIDNIGHT + HOUR])
    assert site.trend(start=MIDNIGHT + 3 * MINUTE, end=MIDNIGHT + 5 * MINUTE).times == [*steps(6)][3:]
    assert site.trend(start=MIDNIGHT + 2 * HOUR, end=MIDNIGHT + 3 * HOUR).times == []


@pytest.fixture(scope="module")
def warm():
    """Ten hours in which one node is a little warm from the fourth on, and another is hot for one."""
    fleet = Fleet(120, 40)
    fleet.cube[fleet.at("compute-1-5", "cpu1_temp", 40)] += 12
    fleet.cube[fleet.at("compute-1-9", "cpu2_temp", 66, 78)] += 20
    return SimpleNamespace(times=fleet.times, frames=[own.frame for own in fleet.outcomes(scagnostics_ms=0)])


def test_health_from_the_store_is_that_of_the_report_at_every_level(site, warm):
    report = Health()
    for frame in warm.frames:
        report.add_frame(frame)
        site.history.add("s", frame, 0)
    due = report.ranking()[:2]
    assert {(own.entity, own.sensor) for own in due} == {("compute-1-5", "cpu1_temp"), ("compute-1-9", "cpu2_temp")}
    for change, within in (None, 0), (site.build, 0.2), (lambda: site.levels.prune(1, 0, ROOM), 0.2):
        if change:
            change()
        nodes = stored_health(site.store, "s", EARLIEST, LATEST, 2, [])["nodes"]
        assert [(node["entity"], node["sensor"]) for node in nodes] == [(own.entity, own.sensor) for own in due]
        assert [node["score"] for node in nodes] == pytest.approx([own.score for own in due], rel=within)
        assert all(node["reason"].startswith(f"{node['sensor']} read ") for node in nodes)


def test_health_keeps_to_its_period(site, warm):
    for frame in warm.frames:
        site.history.add("s", frame, 0)
    site.build()
    for last, expected in (65, False), (70, True):
        nodes = stored_health(site.store, "s", warm.times[0], warm.times[last], 40, [])["nodes"]
        assert any((n["entity"], n["sensor"]) == ("compute-1-9", "cpu2_temp") for n in nodes) == expected


def test_a_stored_sensor_keeps_its_bad_direction(site, warm):
    """A margin that grows is good news, and its kind alone does not say so."""
    for frame in warm.frames:
        margins = [replace(sensor, kind="other", role="margin", bad="low") for sensor in frame.sensors]
        site.history.add("s", replace(frame, sensors=margins), 0)
    nodes = stored_health(site.store, "s", warm.times[66], warm.times[77], 40, [])["nodes"]
    assert ("compute-1-9", "cpu2_temp") not in [(node["entity"], node["sensor"]) for node in nodes]
