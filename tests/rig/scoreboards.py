"""This module imports the scripts in ../shared/scoreboard, so that a test can call them in its own process."""

import importlib.util
import shlex
import subprocess
from types import SimpleNamespace

from tests.rig.daemon import oddwatch
from tests.rig.forking import ODDWATCH
from tests.rig.needs import shared

SCORE_COMMAND = f"{shlex.quote(str(ODDWATCH))} score {{}} --format jsonl"
"""A scoreboard runs this command line, with the path of its file in place of the braces."""


def load_scoreboard(name):
    """Return a script as a module, which runs `SCORE_COMMAND` as a fork and so saves seconds on each start."""
    spec = importlib.util.spec_from_file_location(name, shared(f"scoreboard/{name}.py"))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.subprocess = SimpleNamespace(run=lambda command, **_: oddwatch(*command[1:]), PIPE=subprocess.PIPE)
    return module
