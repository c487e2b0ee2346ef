"""This benchmark plays more random mixtures of failures than the tests do. It takes the first and the last seed."""

import sys

from benchmarks.common import daemon, finish, report
from tests.rig.mixtures import CONFIG, check_bad_days

if __name__ == "__main__":
    first, last = map(int, sys.argv[1:] or (101, 120))
    shares = []
    for seed in range(first, last + 1):
        with daemon(CONFIG) as live:
            shares.append(100 * check_bad_days(live, seed))
    report("mixtures that ended in order", len(shares))
    report("readings in history at their true time, worst mixture, %", min(shares), least=98)
    finish()
