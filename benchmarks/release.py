"""Run the first release beside the present code."""

import os
import subprocess
import sys

from tests.rig.needs import ROOT

RELEASE = "1f647c3"


def unpack_release(folder):
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def packages_of(source):
    return {"PYTHONPATH": os.pathsep.join(str(source / folder) for folder in ("daemon", "collectors", "scoring"))}


def usage(source, *arguments):
    """The CPU seconds and peak MB of Python, run with the packages of a source tree."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, *arguments], env=os.environ | packages_of(source), **quiet) as child:
        _, status, used = os.wait4(child.pid, 0)
    assert status == 0
    return used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e6
