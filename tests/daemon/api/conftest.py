"""This module holds the fixture with which the API's tests get a daemon in their own process."""

import pytest

from tests.rig.in_process import InProcess


@pytest.fixture
def serve(tmp_path, running):
    """Return a function like the `daemon` fixture's, whose daemon runs on a thread of this process."""
    return lambda config, **options: running(InProcess(tmp_path / "daemon", config, **options))
