"""These tests check what a start shows and does while it has kernels to compile."""

import json
import os
import re
import resource
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from websockets.exceptions import InvalidStatus

from oddwatch.jit.compiler_pool import room_for_children
from tests.rig.daemon import FLEET, oddwatch, patched
from tests.rig.fleet import Fleet, ill_fleet
from tests.rig.forking import ODDWATCH
from tests.rig.ports import free_port
from tests.rig.programs import eventually
from tests.rig.starting import Starting, cache_without, state_of

TOKEN = "a-token-for-the-tests"
COMPILING = r"compiling kernels, \d+ of \d+ parts done"


@pytest.fixture
def cold(tmp_path, running):
    def start(*missing, env=None, config=FLEET, **options):
        return running(
            Starting(tmp_path / "daemon", config, env=cache_without(tmp_path, *missing) | (env or {}), **options)
        )

    return start


def customised(folder, code):
    """Return an environment in which each process first runs the code, and each child adds a dot to `children`."""
    noting = "import sys\nchild = 'oddwatch.jit.compiler_process' in sys.orig_argv\n"
    noting += "child and open('children', 'a').write('.')\n"
    return patched(folder, noting + code)


def test_while_it_compiles_the_page_the_probes_and_systemd_say_so_and_ingest_is_to_try_again(cold, systemd):
    live = cold("robust._thin", env=systemd[0], server=f'tokens.admin = "{TOKEN}"', token=TOKEN)
    child, rows = live.pause_child(), Fleet(2, 24).rows()
    ready, refused = live.http.get("/-/ready"), live.ingest(rows[0])
    assert ready.status_code == 503
    assert re.fullmatch(rf"Not ready: {COMPILING}\.\n", ready.text)
    assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
    assert re.fullmatch(f"the daemon is starting: {COMPILING}", refused.json()["detail"])
    script = re.search(r'src="\./(assets/.*?\.js)"', (page := live.http.get("/")).text)[1]
    assert "content-security-policy" in page.headers
    asked = ("/-/healthy", f"/{script}", "/assets/none.js", "/api/v1/session", "/metrics")
    assert [live.http.get(path).status_code for path in asked] == [200, 200, 404, 503, 503]
    assert live.http.head("/-/healthy").status_code == 200
    assert live.http.get("/metrics", headers={"authorization": ""}).status_code == 401
    with pytest.raises(InvalidStatus):
        live.socket()
    eventually(lambda: any(re.fullmatch(f"STATUS=Starting: {COMPILING}", word) for word in systemd[1]))
    assert "EXTEND_TIMEOUT_USEC=600000000" in systemd[1]
    assert "READY=1" not in systemd[1]

    os.kill(child, signal.SIGCONT)
    live.wait_ready()
    live.feed(rows)
    assert live.children() == []
    assert re.search(f"{COMPILING}.*ready on", live.log, re.DOTALL)
    assert "Traceback" not in live.log
    assert live.metric("oddwatch_component_dropped_total", reason="not_ready") == 2


def test_sigterm_in_mid_compile_leaves_no_child(cold):
    live = cold("shape.")
    child = live.pause_child()
    assert live.stop() == 0
    assert state_of(child) == []
    assert "ready on" not in live.log


def test_a_child_ends_with_a_daemon_that_is_killed(cold, tmp_path):
    endless = "if child:\n import numba, time\n numba.core.dispatcher.Dispatcher.compile = lambda *_: time.sleep(200)"
    live = cold("robust._thin", env=customised(tmp_path, endless))
    (child,) = eventually(live.children)
    live.kill()
    assert eventually(lambda: state_of(child)[:1] in ([], ["Z"]))


def test_the_kernel_of_a_child_that_dies_is_compiled_by_the_daemon(cold, tmp_path):
    live = cold("robust._thin")
    os.kill(live.pause_child(), signal.SIGKILL)
    live.wait_ready()
    assert "robust._thin has ended early" in live.log
    assert list(tmp_path.glob("kernels/*/robust._thin*.nbc"))


def test_each_core_gets_a_child_and_the_next_start_has_none(cold, tmp_path):
    live = cold("robust._thin", "shape.hexagon_bins", env=customised(tmp_path, ""))
    live.wait_ready()
    assert len(noted := (live.folder / "children").read_text()) == min(2, room_for_children(None))
    assert live.stop() == 0
    first = live.log
    live.start().wait_ready()
    assert (live.folder / "children").read_text() == noted
    assert "compiling" not in live.log.removeprefix(first)


def test_two_daemons_fill_one_cache_together(tmp_path, running):
    env = cache_without(tmp_path, "robust._thin", "polling.")
    with ThreadPoolExecutor() as pool:
        both = list(pool.map(lambda name: running(Starting(tmp_path / name, FLEET, env=env)), "ab"))
    for live in both:
        live.wait_ready()
        live.feed(ill_fleet().rows())
        assert [alert["entities"] for alert in live.get("alerts")] == [["compute-1-5"]]
        assert "WARNING" not in live.log


def test_a_cache_that_a_power_cut_left_empty_files_in_is_rebuilt(tmp_path, running):
    env = cache_without(tmp_path)
    emptied = [*tmp_path.glob("kernels/*/robust._thin*.nbi"), *tmp_path.glob("kernels/*/polling._poll*.nbc")]
    for path in emptied:
        path.write_bytes(b"")
    running(Starting(tmp_path / "daemon", FLEET, env=env)).wait_ready()
    assert {path.suffix for path in emptied if path.exists() and path.stat().st_size} == {".nbi", ".nbc"}


def test_a_format_that_was_left_out_is_compiled_at_its_first_use_with_the_watchdog_fed(cold, systemd):
    unreachable = f'[[stream.collector]]\ntype = "mqtt"\nurl = "mqtt://127.0.0.1:{free_port()}"\ntopics = ["a"]\n'
    live = cold("influx.", env=systemd[0], config=FLEET + unreachable)
    live.wait_ready()
    assert "compiling" not in live.log
    live.ingest("node,host=n1 temp=40", format="influx").raise_for_status()
    live.wait_for_steps(1)
    assert re.search(r"compiling \S+scan\.influx\S+ for its first use", live.log)
    assert "makes no progress" not in live.log


def test_a_scoring_loop_that_compiles_for_longer_than_the_watchdog_waits_is_not_stuck(cold, systemd, tmp_path):
    slow = (
        "import numba, time\nfrom oddwatch.fleet.scorer import FleetScorer\nscore = FleetScorer.score\n"
        "def kernel():\n    return 1\nkernel.__module__ = 'oddwatch.made_up'\n"
        "def compiling(engine, step):\n    end = time.monotonic() + 4 * (len(step.entities) == 1)\n"
        "    while time.monotonic() < end:\n        numba.njit(kernel)()\n"
        "    return score(engine, step)\n"
        "FleetScorer.score = compiling\n"
    )
    live = cold(env=systemd[0] | customised(tmp_path, slow))
    live.wait_ready()
    live.feed([[{"node": "n1", "temp": 40}]])
    assert "for its first use" in live.log
    assert "makes no progress" not in live.log


def test_the_demo_prints_its_address_before_it_is_ready(cold):
    live = cold("robust._thin", command=[ODDWATCH, "demo"])
    child = live.pause_child()
    assert f"The dashboard is at {live.url}/" in live.log
    assert "Compiling the kernels" in live.log
    assert "Ready." not in live.log
    os.kill(child, signal.SIGCONT)
    eventually(lambda: "Ready." in live.log)


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "readings.jsonl"
    path.write_text("\n".join(json.dumps(row) for rows in ill_fleet().rows() for row in rows))
    return path


def test_score_says_what_its_first_run_waits_for(tmp_path, table):
    env = os.environ | cache_without(tmp_path, "polling.")
    first, second = oddwatch("score", table, env=env), oddwatch("score", table, env=env)
    assert "Compiling the kernels" in first.stderr
    assert "ompiling" not in second.stderr
    assert "compute-1-5" in first.stdout
    assert first.stdout == second.stdout


def test_a_cache_with_no_room_costs_only_time(tmp_path, table):
    env = os.environ | cache_without(tmp_path, "polling.")
    limit = 10_000, 10_000
    result = oddwatch("score", table, env=env, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limit))
    assert "cannot keep the compiled polling._poll" in result.stderr
    assert "compute-1-5" in result.stdout


@pytest.mark.slow
def test_with_no_writable_cache_it_compiles_by_itself_and_starts(tmp_path, running):
    # Root can write anywhere, so Numba is given one place to try, which is under a file.
    (tmp_path / "file").touch()
    env = {"NUMBA_CACHE_DIR": str(tmp_path / "file/cache"), "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
    env["NUMBA_OPT"] = "0"  # Unoptimised kernels compile sooner.
    config = FLEET + 'scagnostics_ms = 0\ndetectors = ["limit"]\n'
    live = running(Starting(tmp_path / "daemon", config, env=env | customised(tmp_path, "")))
    eventually(lambda: re.search(COMPILING, live.http.get("/-/ready").text))
    # Compiling every kernel in one process outlasts the usual wait on a busy machine.
    eventually(lambda: live.answers("/-/ready"), 240)
    live.feed(Fleet(2, 24).rows())
    assert "no cache directory is writable" in live.log
    assert not Path(live.folder, "children").exists()
