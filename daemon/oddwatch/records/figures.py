"""This module summarises a step of records for the step's frame: figures for each entity, and statistics of each QCAT.

The entities' figures are then scored as if they were the sensors of a fleet's nodes. A QCAT (`oddwatch_scoring.Qcat`)
is a model that counts how often values occur within a context, such as delays at one origin, to find rare records.
"""

from typing import Any

import numpy as np

from oddwatch.config.records import RecordStream
from oddwatch.model.step import Step
from oddwatch_collectors.records.batch import RecordBatch
from oddwatch_scoring import Qcat, Scores
from oddwatch_scoring.counts import entropies

# Both values are judgements.
MIN_RECORDS = 3
"""An entity with fewer records in a step has too noisy a mean, and is left out unless all entities have so few."""
BUSIEST_CONTEXTS = 20
"""A QCAT's statistics list this many contexts."""


def figures(stream: RecordStream, time: int, step: RecordBatch) -> Step:
    """Return a step with a node for each value of the first watched column, such as each origin.

    The sensors are the means of the stream's `measure` and `causes` columns, and the percentage of records that failed.
    If the stream names none of these, the one sensor is the count of records. A value with fewer than `MIN_RECORDS`
    records is left out, unless all have so few. With no watched column, the one node is named "all".
    """
    if stream.watch:
        codes, names = step.rows[stream.watch[0]], step.names[stream.watch[0]]
    else:
        codes, names = np.zeros(step.size(), np.int32), ["all"]
    counts = np.bincount(codes, minlength=len(names))
    columns, units = {}, {}
    for name in filter(None, (stream.measure, *stream.causes, stream.failed)):
        values = step.rows[name]
        known = np.bincount(codes, ~np.isnan(values), len(names)) if name == stream.measure else counts
        mean = np.bincount(codes, np.nan_to_num(values), len(names)) / np.where(known > 0, known, np.nan)
        if name == stream.failed:
            columns[f"{name}_percent"] = 100 * mean
            units[f"{name}_percent"] = "%"
        else:
            columns[name] = mean
            units[name] = stream.unit
    columns = columns or {"count": counts.astype(float)}
    rows = sorted((row for row, name in enumerate(names) if name), key=names.__getitem__)
    rows = [row for row in rows if counts[row] >= MIN_RECORDS] or rows
    sensors = sorted(columns)
    # Flights are timed to the minute, which is then the least spread that a z-score divides by.
    values = np.column_stack([columns[sensor] for sensor in sensors])[rows].round(0 if stream.preset else 6)
    return Step(time, [names[row] for row in rows], sensors, values, {}, units, {})


def qcat_figures(model: Qcat, scores: Scores) -> dict[str, Any]:
    """Return a QCAT's statistics as JSON fields: the step's surprisal, and the model's entropy and uncertainty.

    Surprisal and entropy are in bits. Entropy and uncertainty are means over the contexts, weighted by their records.
    """
    contexts, totals = model.counts.live_contexts(), model.counts.totals()
    entropy, uncertainty = entropies(contexts)
    scored = scores.surprisal[~np.isnan(scores.surprisal) & ~scores.warming_up]
    weight = max(totals.sum(), 1e-300)
    return {
        "contexts": int((contexts["letters"] > 0).sum()),
        "entropy": round(float(entropy @ totals / weight), 6),
        "uncertainty": round(float(uncertainty @ totals / weight), 6),
        "surprisal": round(float(scored.mean()), 4) if len(scored) else None,
        "max_surprisal": round(float(scored.max()), 4) if len(scored) else None,
        "warming_up": int(scores.warming_up.sum()),
        "busiest": [
            {
                "context": context_name(model.context_of(int(contexts["key"][row]))),
                "entropy": round(float(entropy[row]), 4),
                "uncertainty": round(float(uncertainty[row]), 4),
            }
            for row in np.argsort(-totals, kind="stable")[:BUSIEST_CONTEXTS].tolist()
        ],
    }


def context_name(context: dict[str, Any]) -> str:
    """Return a context's values as text, with a bin written as `low..high`. The empty context is named "all"."""
    words = []
    for value in context.values():
        if isinstance(value, tuple):
            words.append(f"{value[0]:g}..{value[1]:g}")
        else:
            words.append(str(value).removesuffix(".0"))
    return " ".join(words) or "all"
