"""This test builds the wheel from git, and runs it in a new venv outside the checkout."""

import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.rig.daemon import Oddwatch
from tests.rig.needs import ROOT
from tests.rig.programs import eventually

UV = Path(sys.executable).with_name("uv")
PIP = sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"


def run(*command, **options):
    subprocess.run(list(map(str, command)), check=True, **options)


def install(wheel, venv):
    """Install the wheel and only what it declares. Where uv has installed the checkout, its cache has all of that."""
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    python = "--python", venv / "bin/python"
    wanted = "--constraint", ROOT / "constraints.txt", wheel
    if not UV.exists() or subprocess.run([UV, "pip", "install", "--quiet", "--offline", *python, *wanted]).returncode:
        run(*PIP, *python, "install", "--no-compile", *wanted)


def lend_kernels(venv):
    """Copy the checkout's compiled kernels. Numba uses one only if the installed source file has the same content."""
    (installed,) = venv.glob("lib/python*/site-packages")
    for folder in ("collectors", "daemon", "scoring"):
        for kernel in (ROOT / folder).rglob("*.nb[ic]"):
            copy = installed / kernel.relative_to(ROOT / folder)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(kernel, copy)


def lend_bytecode(venv):
    """Copy the bytecode of the libraries that both venvs have. Python ignores any that does not fit its source file."""
    (installed,) = venv.glob("lib/python*/site-packages")
    ours = Path(sysconfig.get_path("purelib"))
    for library in installed.iterdir():
        for cached in (ours / library.name).rglob("__pycache__"):
            shutil.copytree(cached, installed / cached.relative_to(ours), dirs_exist_ok=True)


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_a_wheel_built_from_git_runs_the_demo_with_its_dashboard(tmp_path, running):
    """`pip install git+...` is this same clone and build, followed by an install."""
    run(*PIP, "wheel", "--no-deps", "--wheel-dir", tmp_path, f"git+{ROOT.as_uri()}", cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    install(wheel, tmp_path / "venv")
    lend_kernels(tmp_path / "venv")
    lend_bytecode(tmp_path / "venv")

    demo = running(Oddwatch(tmp_path / "demo", "", command=[tmp_path / "venv/bin/oddwatch", "demo"]))
    eventually(lambda: f"The dashboard is at {demo.url}/" in demo.log)
    script = re.search(r'src="\./(assets/.*?\.js)"', demo.http.get("/").text)[1]
    assert len(demo.http.get(f"/{script}").content) > 10_000
    assert [(stream["name"], stream["simulated"]) for stream in demo.get("streams")] == [
        ("cluster", True),
        ("flights", True),
    ]
    assert eventually(lambda: {alert["stream"] for alert in demo.get("alerts")} == {"cluster", "flights"}, 120)
