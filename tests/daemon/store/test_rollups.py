"""These tests check that the rollups of history hold each step once, whatever happens to the store."""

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
from oddwatch.store.history.schema import BUCKET_WIDTHS_MS
from oddwatch.store.rollup.compact import Rollups
from oddwatch.store.rollup.segments import snapshot, times_of
from oddwatch_collectors.batch import READING, Batch
from oddwatch_collectors.times import DAY_MS, EARLIEST, HOUR_MS, LATEST, MINUTE_MS
from tests.rig.fleet import Fleet

MIDNIGHT, AMPLE_BYTES = 19_700 * DAY_MS, 1 << 40


class Site:
    """A site is a store, with a copy in `truth` of every reading that the store was given."""

    def __init__(self, folder):
        self.store, self.random = Store(folder), np.random.default_rng(1)
        self.history, self.clock, self.truth = self.store.history, 0, {}
        self.rollups, self.backfill = Rollups(self.history), Backfill(self.history, "s")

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
        stored = self.backfill.fill(Batch(readings, [node], [sensor]), 1000, self.clock)["stored_late"]
        if stored:
            self.truth.setdefault(time, {})[node, sensor] = value
        return stored

    def redate(self, start, by):
        self.backfill.redate(Rewind(start, by, EARLIEST))
        self.truth = {time - by if time >= start else time: item for time, item in self.truth.items()}

    def build(self):
        return len(list(self.rollups.catch_up()))

    def count(self, table, where="1"):
        return self.history.database.rows(f"SELECT count(*) FROM {table} WHERE {where}")[0][0]

    def trend(self, nodes="abc", start=EARLIEST, end=LATEST, points=600):
        return trend(self.history, "s", [*nodes], [], start, end, points)

    def check(self, nodes="abcd", points=(2, 9, 600)):
        with snapshot(self.history, "s") as view:
            for widest in 0, *BUCKET_WIDTHS_MS:
                assert sorted(times_of(view.cover(EARLIEST, LATEST, widest))) == sorted(self.truth)
        for most in points:
            found, cells = self.trend(nodes, points=most), defaultdict(list)
            for time, item in self.truth.items():
                for key, value in item.items():
                    if key[0] in nodes and not np.isnan(value):
                        cells[key, time // found.step * found.step if found.step else time].append(value)
            assert {key for key, _ in cells} <= found.series.keys()
            assert len(found.times) <= most or not found.step
            for key, lines in found.series.items():
                for line, how in ("mean", np.mean), ("min", min), ("max", max):
                    wanted = [how(cells.get((key, time), [np.nan])) for time in found.times]
                    np.testing.assert_allclose(lines[line], wanted, rtol=2e-3 if line == "mean" else 0)


@pytest.fixture
def site(tmp_path):
    made = Site(tmp_path)
    yield made
    made.store.close()


def steps(count, step=MINUTE_MS, start=MIDNIGHT):
    return range(start, start + count * step, step)


@pytest.mark.parametrize(
    ("step", "start"),
    [(step, MIDNIGHT - 3 * MINUTE_MS) for step in (5000, MINUTE_MS, 16 * MINUTE_MS, HOUR_MS, DAY_MS, 31 * DAY_MS)]
    + [(MINUTE_MS, -HOUR_MS)],
)
@pytest.mark.slow
def test_a_trend_is_the_same_before_the_rollups_are_built_after_and_once_the_steps_are_gone(site, step, start):
    site.add(steps(100, step, start))
    site.check()
    assert site.build()
    site.check()
    site.rollups.prune(site.clock + 1, 0, AMPLE_BYTES)
    assert (site.count("frames"), site.count("buckets", f"width < {HOUR_MS}")) == (0, 0)
    site.check()
    found = site.trend()
    np.testing.assert_allclose(found.series["a", "x"]["expected"], found.series["a", "x"]["mean"] - 2, rtol=1e-3)
    assert [set(line) for line in found.peers["y"].values()] == [{1}, {ord("y")}, {300}]
    with snapshot(site.history, "s") as view:
        assert view.span() == (start, None, start + 99 * step)
    site.rollups.prune(site.clock + 1, site.clock + 1, AMPLE_BYTES)
    assert [site.count(table) for table in ("buckets", "bucket_blocks", "rosters", "stale")] == [0] * 4


def test_a_level_that_would_save_nothing_is_left_out(site):
    site.add(steps(30, DAY_MS))
    site.build()
    assert site.count("buckets") == site.count("buckets", f"width = {DAY_MS}") == 29


@pytest.mark.parametrize("seed", range(12))
def test_no_order_of_events_loses_a_step_or_counts_one_twice(site, seed):
    random, time = np.random.default_rng(seed), MIDNIGHT - HOUR_MS
    step = [7000, MINUTE_MS, 2 * MINUTE_MS, 25 * MINUTE_MS][seed % 4]
    for _ in range(40):
        match random.integers(7):
            case 0:
                site.build()
            case 1:
                site.rollups.prune(site.clock - int(random.integers(4)), 0, AMPLE_BYTES)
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
        site.add(steps(6, start=MIDNIGHT + part * 6 * MINUTE_MS), nodes, sensors)
    site.rollups.prune(site.clock + 1, 0, AMPLE_BYTES)
    site.check([names[n] for n in (1499, 0, 1, 63, 64, 256, 1023, 1024, 1498)], [2])


@pytest.mark.slow
def test_late_readings_reach_the_rollups(site):
    site.add(time for time in steps(130) if time != MIDNIGHT + 7 * MINUTE_MS)
    site.build()
    gap = next(time for time, item in site.truth.items() if np.isnan(item["a", "x"]))
    assert site.fill(gap, "a", "x", 140) == site.fill(MIDNIGHT + 7 * MINUTE_MS, "b", "y", 1) == 1
    assert site.fill(MIDNIGHT + 70 * MINUTE_MS, "d", "z", 3) == 1
    site.check()
    site.build()
    site.check()
    site.rollups.prune(100, 0, AMPLE_BYTES)
    # This step is now only in its buckets, and a second one must not be made beside it.
    assert site.fill(MIDNIGHT + 20 * MINUTE_MS, "a", "x", 140) == 0
    site.check()


@pytest.mark.slow
def test_a_step_that_is_stored_again_after_a_restart_takes_the_place_of_the_first(site):
    site.add(steps(130))
    site.build()
    site.add(steps(80, start=MIDNIGHT + 55 * MINUTE_MS))
    site.check()
    site.rollups.prune(site.clock + 1, 0, AMPLE_BYTES)
    site.check()


@pytest.mark.parametrize("ahead", [25 * MINUTE_MS, 400 * DAY_MS])
@pytest.mark.slow
def test_the_rollups_follow_steps_that_are_redated(site, ahead):
    site.add([*steps(65), *steps(130, start=MIDNIGHT + 65 * MINUTE_MS + ahead)])
    site.build()
    site.redate(MIDNIGHT + 65 * MINUTE_MS + ahead, ahead)
    site.check()
    site.rollups.prune(site.clock + 1, 0, AMPLE_BYTES)
    site.check()


@pytest.mark.parametrize("change", [lambda s: s.redate(MIDNIGHT, DAY_MS), lambda s: s.fill(MIDNIGHT, "d", "x", 1)])
def test_a_change_while_a_bucket_is_being_built_is_not_lost(site, change):
    site.add(steps(11))
    pauses = iter(range(1000))
    site.build()
    site.add([MIDNIGHT, MIDNIGHT + 11 * MINUTE_MS])
    list(Rollups(site.history, lambda _: next(pauses) == 8 and change(site)).catch_up())
    assert site.history.redatings or ("d", "x") in site.truth[MIDNIGHT]
    site.check()
    site.rollups.prune(site.clock + 1, 0, AMPLE_BYTES)
    site.check()


def test_a_full_disk_puts_the_work_off_and_does_not_stop_deleting(site):
    site.add(steps(70), [f"n{number:03}" for number in range(300)])
    writer = site.history.database._writer
    writer.execute("PRAGMA max_page_count = 1")
    with pytest.raises(sqlite3.OperationalError, match="full"):
        site.build()
    site.check(["n001"])
    site.rollups.prune(11, 0, AMPLE_BYTES)
    assert site.count("frames") == 60
    writer.execute("PRAGMA max_page_count = 1000000")
    site.build()
    assert site.count("buckets", f"width = {HOUR_MS}") == 1
    with snapshot(site.history, "s") as view:
        assert times_of(view.cover(MIDNIGHT + 10 * MINUTE_MS, LATEST)).tolist() == sorted(site.truth)[10:]


def test_a_damaged_step_holds_up_no_other(site, caplog):
    site.add(steps(130))
    site.history.write([("UPDATE blocks SET cells = x'00' WHERE time = ?", (MIDNIGHT,))])
    site.build()
    assert (site.count("buckets", f"width = {HOUR_MS}"), site.build()) == (1, 0)
    assert "cannot roll up" in caplog.text


@pytest.mark.slow
def test_within_the_size_limit_steps_go_first_but_not_all_of_them(site):
    nodes, most = [f"n{number:03}" for number in range(100)], 1 << 20
    for day in range(4):
        site.add(steps(144, 10 * MINUTE_MS, MIDNIGHT + day * DAY_MS), nodes, "stuvwxyz")
        site.rollups.prune(0, 0, most)
        assert site.history.database.used_bytes() <= most
    assert 6 < site.count("frames") < 144
    site.check(["n050"])
    assert site.trend(["n050"], start=MIDNIGHT + 4 * DAY_MS - HOUR_MS).step == 0


def test_an_outage_is_a_gap_and_a_short_period_has_its_own_steps(site):
    site.add([*steps(60), *steps(60, start=MIDNIGHT + 5 * HOUR_MS)])
    site.build()
    for points, step in (600, 0), (40, 10 * MINUTE_MS):
        found = site.trend(points=points)
        empty = [time for time, peers in zip(found.times, found.peers["x"]["low"], strict=True) if np.isnan(peers)]
        assert (found.step, empty) == (step, [MIDNIGHT + HOUR_MS])
    assert site.trend(start=MIDNIGHT + 3 * MINUTE_MS, end=MIDNIGHT + 5 * MINUTE_MS).times == [*steps(6)][3:]
    assert site.trend(start=MIDNIGHT + 2 * HOUR_MS, end=MIDNIGHT + 3 * HOUR_MS).times == []


@pytest.fixture(scope="module")
def warm():
    """Return ten hours in which one node is a little warm from the fourth on, and another is hot for one hour."""
    fleet = Fleet(120, 40)
    fleet.cube[fleet.at("compute-1-5", "cpu1_temp", 40)] += 12
    fleet.cube[fleet.at("compute-1-9", "cpu2_temp", 66, 78)] += 20
    return SimpleNamespace(times=fleet.times, frames=[item.frame for item in fleet.outcomes(scagnostics_ms=0)])


@pytest.mark.slow
def test_health_from_the_store_is_that_of_the_report_at_every_level(site, warm):
    report = Health()
    for frame in warm.frames:
        report.add_frame(frame)
        site.history.add("s", frame, 0)
    wanted = report.ranking()[:2]
    assert {(item.entity, item.sensor) for item in wanted} == {
        ("compute-1-5", "cpu1_temp"),
        ("compute-1-9", "cpu2_temp"),
    }
    for change, within in (None, 0), (site.build, 0.2), (lambda: site.rollups.prune(1, 0, AMPLE_BYTES), 0.2):
        if change:
            change()
        nodes = stored_health(site.store, "s", EARLIEST, LATEST, 2, [])["nodes"]
        assert [(node["entity"], node["sensor"]) for node in nodes] == [(item.entity, item.sensor) for item in wanted]
        assert [node["score"] for node in nodes] == pytest.approx([item.score for item in wanted], rel=within)
        assert all(node["reason"].startswith(f"{node['sensor']} read ") for node in nodes)


@pytest.mark.slow
def test_health_keeps_to_its_period(site, warm):
    for frame in warm.frames:
        site.history.add("s", frame, 0)
    site.build()
    for last, expected in (65, False), (70, True):
        nodes = stored_health(site.store, "s", warm.times[0], warm.times[last], 40, [])["nodes"]
        assert any((n["entity"], n["sensor"]) == ("compute-1-9", "cpu2_temp") for n in nodes) == expected


@pytest.mark.slow
def test_a_stored_sensor_keeps_its_bad_direction(site, warm):
    """A margin that grows is good news, and its kind alone does not say so."""
    for frame in warm.frames:
        margins = [replace(sensor, kind="other", role="margin", bad="low") for sensor in frame.sensors]
        site.history.add("s", replace(frame, sensors=margins), 0)
    nodes = stored_health(site.store, "s", warm.times[66], warm.times[77], 40, [])["nodes"]
    assert ("compute-1-9", "cpu2_temp") not in [(node["entity"], node["sensor"]) for node in nodes]
