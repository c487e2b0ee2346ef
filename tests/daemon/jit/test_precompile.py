"""These tests check precompilation: its workloads, its share of the machine, and its use of Numba's cache."""

import importlib
import logging
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
from numba.core.caching import IndexDataCacheFile

from oddwatch.cgroups import cpu_quotas
from oddwatch.jit import cache, cache_misses, compiler_pool
from oddwatch.jit.workloads import SAMPLES
from oddwatch.store.database import Database
from oddwatch.store.directory import HISTORY_FILE, Store
from oddwatch.store.history import schema
from tests.rig.daemon import FLEET, FLIGHTS, mqtt, patched
from tests.rig.fleet import Fleet, ill_fleet
from tests.rig.programs import eventually

NOTING = """
from numba.core.dispatcher import Dispatcher
add = Dispatcher.add_overload
def note(kernel, compiled):
    if kernel.py_func.__module__.startswith("oddwatch"):
        with open("loaded", "a") as file:
            print(f"{kernel.py_func.__module__}.{kernel.py_func.__name__}", compiled.signature.args, file=file)
    add(kernel, compiled)
Dispatcher.add_overload = note
"""


@pytest.fixture
def noting(daemon, tmp_path):
    """Start a daemon, and return it with a function that lists the kernels that it has compiled or loaded so far.

    What a run loads from a full cache, it would have compiled with an empty one.
    """
    env = patched(tmp_path, NOTING)

    def start(config, **options):
        live = daemon(config, env=env, **options)
        return live, lambda: (live.folder / "loaded").read_text()

    return start


def test_after_precompiling_a_fleet_needs_no_other_kernel(noting, broker):
    collectors = "".join(mqtt(broker, f'topics = ["{name}"]\nformat = "{name}"') for name in SAMPLES)
    live, loaded = noting(FLEET + collectors + FLEET.replace("cluster", "large"))
    precompiled = loaded()
    live.feed(ill_fleet(40).rows())
    for rows in Fleet(2, 4000).rows():
        live.ingest(rows, "large").raise_for_status()
    live.wait_for_steps(2, "large")
    live.ingest("node,host=n1 temp=40.5,fan=3i 1700000000000000000\n" * 50, format="influx").raise_for_status()
    live.ingest('# HELP temp\ntemp{host="n1"} 4e1\n' * 50, format="prometheus").raise_for_status()
    assert live.get("alerts")
    assert live.get("streams/cluster/health")["nodes"]
    assert loaded().removeprefix(precompiled) == ""
    assert not any(module in precompiled for module in ("oddwatch.records.", "oddwatch.analytics.", ".counts."))


@pytest.mark.slow
def test_after_precompiling_the_simulators_with_their_faults_and_storms_need_no_other_kernel(noting):
    simulator = '[[stream.collector]]\ntype = "simulator"\ninterval = 0.05\n'
    live, loaded = noting(FLEET + "slurm = {}\n" + simulator + FLIGHTS + simulator)
    precompiled = loaded()
    eventually(lambda: {event["stream"] for event in live.get("alerts/events")} == {"cluster", "flights"}, 120)
    assert live.get("streams/flights/records/aggregate", by="origin")
    assert loaded().removeprefix(precompiled) == ""


@pytest.mark.parametrize(
    ("config", "needless"),
    [
        (FLIGHTS, [".scan.", ".series.index.", ".baselines.", ".departure.", ".heat."]),
        (
            FLEET + 'detectors = ["limit"]\nscagnostics_ms = 0\n[[stream.collector]]\ntype = "simulator"\n',
            [".scan.", ".shape.", ".departure."],
        ),
    ],
)
def test_what_the_config_does_not_need_is_left_out(noting, config, needless):
    precompiled = noting(config)[1]()
    assert "tree.leader_bins" in precompiled
    assert [name for name in needless if name in precompiled] == []


@pytest.mark.parametrize(
    ("cgroup", "files", "quotas"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "150000 100000"}, [1.5]),
        ("4:cpu,cpuacct:/a", {"cpu/a/cpu.cfs_quota_us": "50000", "cpu/a/cpu.cfs_period_us": "100000"}, [0.5]),
        ("4:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, []),
    ],
)
def test_cpu_quotas_of_both_kinds_of_cgroup(tmp_path, cgroup, files, quotas):
    for name, text in (
        {f"sys/fs/cgroup/{name}": text for name, text in files.items()} | {"proc/self/cgroup": cgroup}
    ).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert list(cpu_quotas(tmp_path)) == quotas


@pytest.mark.parametrize(
    ("cores", "quotas", "limits", "children"),
    [(3, [], [], 3), (8, [2.5, 6], [], 3), (8, [], [1 << 30], 2), (8, [], [512 << 20], 0)],
)
def test_children_keep_to_the_cores_and_the_memory(monkeypatch, cores, quotas, limits, children):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(cores)))
    monkeypatch.setattr(compiler_pool, "cpu_quotas", lambda: quotas)
    monkeypatch.setattr(compiler_pool, "cgroup_limits", lambda: limits)
    monkeypatch.setattr(compiler_pool.resource, "getrusage", lambda _: SimpleNamespace(ru_maxrss=250 << 10))
    assert compiler_pool.room_for_children(8 << 30) == children


def test_writers_of_one_kernel_keep_their_signatures_apart(tmp_path):
    files = cache.SafeCacheFile(IndexDataCacheFile(str(tmp_path), "kernel", "source"))
    with ThreadPoolExecutor(8) as writers:
        list(writers.map(lambda number: files.save(number, f"code {number}"), range(40)))
    assert [files.load(number) for number in range(40)] == [f"code {number}" for number in range(40)]


def test_a_kill_between_the_index_and_the_code_leaves_none_of_an_earlier_release(tmp_path, monkeypatch):
    cache.SafeCacheFile(IndexDataCacheFile(str(tmp_path), "kernel", "old source")).save("signature", "old code")
    killed = IndexDataCacheFile(str(tmp_path), "kernel", "new source")
    monkeypatch.setattr(killed, "_save_data", lambda *_: None)
    files = cache.SafeCacheFile(killed)
    files.save("signature", "new code")
    assert files.load("signature") is None


@pytest.fixture
def import_kernel(tmp_path, monkeypatch):
    """Return a function that writes and imports a module of this name, and returns its one cached kernel."""
    cache.protect()
    cache_misses.listen()
    monkeypatch.syspath_prepend(tmp_path)

    def load(name):
        (tmp_path / f"{name}.py").write_text("import numba\n@numba.njit(cache=True)\ndef one():\n    return 1\n")
        importlib.invalidate_caches()
        module = importlib.import_module(name)
        monkeypatch.setitem(sys.modules, name, sys.modules.pop(name))
        return module.one

    return load


def test_our_kernels_use_the_safe_cache_even_if_they_are_imported_late(import_kernel):
    """This fails if Numba moves the private attributes that `cache` relies on, or stops sending its events."""
    kernel = import_kernel("oddwatch_late")
    assert cache_misses.run_workload(kernel, compiling=False) == ("oddwatch_late", "one", ())
    assert kernel() == 1
    assert isinstance(kernel._cache._cache_file, cache.SafeCacheFile)
    assert Path(kernel.stats.cache_path, "writing.lock").exists()


def test_the_kernels_of_other_libraries_are_left_alone(import_kernel, caplog):
    caplog.set_level(logging.INFO, "oddwatch.kernels")
    kernel = import_kernel("another_library")
    assert cache_misses.run_workload(kernel, compiling=False) is None
    assert import_kernel("a_third_library")() == 1
    assert type(kernel._cache._cache_file) is IndexDataCacheFile
    assert IndexDataCacheFile.save.__module__ == IndexDataCacheFile.load.__module__ == "numba.core.caching"
    assert caplog.text == ""


def test_only_a_store_of_an_earlier_format_is_said_to_be_upgraded(tmp_path):
    Database(tmp_path / HISTORY_FILE, schema.MIGRATIONS[:1], synchronous="OFF").close()
    reported = []
    for start in ("first", "second"):
        Store(tmp_path, lambda start=start: reported.append(start)).close()
    Store(tmp_path / "new", lambda: reported.append("new")).close()
    assert reported == ["first"]
