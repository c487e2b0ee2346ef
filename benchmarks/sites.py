"""This benchmark leaves each real site out in turn, tunes the heat margins on the others, and scores the one left out.

What is tuned is one factor on all the multiples of the learned wander in the rules `hot_part` and `uneven_heat`. The
lowest factor is chosen, which finds most faults, that keeps the other sites at 10 incidents in 1,000 node-days.
"""

from concurrent.futures import ProcessPoolExecutor
from itertools import product

import pandas as pd

from benchmarks.common import finish, report
from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.assembly.assembler import whole_step
from oddwatch.fleet.detectors.hot_part import HotPart
from oddwatch.fleet.detectors.margins import Margins
from oddwatch.fleet.detectors.uneven_heat import UnevenHeat
from oddwatch.fleet.scorer import FleetScorer
from oddwatch.kinds import FleetKind
from oddwatch_collectors.files.options import FileOptions
from tests.rig.needs import shared

RECORDINGS = ["melbourne-2018-10-09", "quanah-2019-04-20", "quanah-2020-02-12", "nocona-2023-05-01", "ntust-gpus"]
FACTORS = [0.8, 0.9, 1.0, 1.25]
TARGET_RATE = 10
DEFAULTS = {rule: rule.above for rule in (HotPart, UnevenHeat)}


def path_of(name):
    return shared(f"data/fleets/{name}.csv.gz")


def count_incidents(run):
    name, factor = run
    for rule, margins in DEFAULTS.items():
        rule.above = Margins(*(margin._replace(wanders=factor * margin.wanders) for margin in margins))
    stream = FleetStream(name="site", scagnostics_ms=0)
    scorer, steps = FleetScorer(stream, frames=False), FleetKind(stream).open([path_of(name)], FileOptions(), print)
    events = (event for batch in steps.steps() for event in scorer.score(whole_step(batch)).events)
    return len({event.id for event in events if event.state == "firing" and event.severity != "info"})


def node_days(name):
    table = pd.read_csv(path_of(name), usecols=["time", "node"], parse_dates=["time"])
    times = table.groupby("node")["time"]
    return (times.max() - times.min()).sum() / pd.Timedelta(days=1)


if __name__ == "__main__":
    runs = list(product(RECORDINGS, FACTORS))
    with ProcessPoolExecutor() as pool:
        counts = dict(zip(runs, pool.map(count_incidents, runs), strict=True))
    days = {name: node_days(name) for name in RECORDINGS}

    def rate(names, factor):
        return 1000 * sum(counts[name, factor] for name in names) / sum(days[name] for name in names)

    left_out_incidents = 0
    for site in dict.fromkeys(name.partition("-")[0] for name in RECORDINGS):
        own = [name for name in RECORDINGS if name.startswith(site)]
        others = [name for name in RECORDINGS if name not in own]
        chosen = next((factor for factor in FACTORS if rate(others, factor) <= TARGET_RATE), FACTORS[-1])
        left_out_incidents += sum(counts[name, chosen] for name in own)
        report(f"{site} left out, with the factor {chosen}: incidents in 1,000 node-days", rate(own, chosen))
    report("all sites as left out", 1000 * left_out_incidents / sum(days.values()), most=12)
    finish()
