"""This benchmark measures the default rules in random rooms, on seeds that played no part in tuning."""

from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

from benchmarks.common import finish, report
from tests.rig.random_rooms import DESIGNS, Figures, pages_of, simulate

SEEDS_AND_STEPS = [(101, 300), (102, 300), (103, 300), (104, 300), (105, 60)]


def score_room(room):
    design, (seed, step) = room
    trial = simulate(design, seed, step)
    return trial._replace(steps=[]), pages_of(trial)


if __name__ == "__main__":
    figures = Figures()
    with ProcessPoolExecutor() as pool:
        for scored in pool.map(score_room, product(DESIGNS, SEEDS_AND_STEPS)):
            figures.add(*scored)
    for kind, caught in sorted(figures.caught_by_kind.items()):
        report(f"{kind}: caught of {len(caught)}", np.mean(caught))
    report("faults", sum(map(len, figures.caught_by_kind.values())))
    report("percent caught", 100 * figures.caught, least=90)
    report("false namings in 1,000 node-days", figures.false_rate, most=10)
    finish()
