"""This module finds what tests need from outside the repository: programs, recordings and privileges.

A test that lacks one of these is skipped with advice on how to get it. Under CI=true the test fails instead.
"""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
NOT_QUICK = "left to make test"
"""This is the reason that `--quick` gives for each test that it skips."""
_INSTALL_ADVICE = "`make tools` installs it with apt-get and sudo"
_SHARED_ADVICE = "docs/benchmarks.md says where the recordings come from"

quick = False
"""`tests/conftest.py` sets this flag under `pytest --quick`."""


def skip_if_quick():
    """Skip the calling test under `--quick`. Whatever starts a program, waits or reads ../shared calls this."""
    if quick:
        pytest.skip(NOT_QUICK)


def missing(what, advice=_INSTALL_ADVICE):
    """Skip the calling test for want of `what`, or fail it under CI=true."""
    give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
    give_up(f"{what} is missing; {advice}")


def shared(name):
    """Return the path of a file in ../shared, the folder of recordings and scoreboards beside the checkout."""
    skip_if_quick()
    folder = ROOT.parent / "shared"
    if not (folder / name).exists():
        missing(f"../shared/{name}" if folder.exists() else "../shared", _SHARED_ADVICE)
    return folder / name


def recording(name):
    """Return the path of a real cluster's recording."""
    return shared(f"data/hpc/{name}.csv.gz")


def program(*names, advice=_INSTALL_ADVICE):
    """Return the path of the first of these programs that is installed."""
    skip_if_quick()
    for name in names:
        if path := shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin"):
            return path
    return missing(f"the program {names[-1]}", advice)
