"""A step of records as a fleet: each airport's figures, and how the QCATs stand."""

from typing import Any

import numpy as np

from oddwatch.config.records import RecordStream
from oddwatch.model.step import Step
from oddwatch_collectors.records.batch import RecordBatch
from oddwatch_scoring import Qcat, Scores
from oddwatch_scoring.counts import entropies

MIN_RECORDS = 3
BUSIEST = 20


def figures(stream: RecordStream, time: int, step: RecordBatch) -> Step:
    """For each value of the first watched category: the mean measure, the share failed, and each cause's mean."""
    codes, names = (
        (step.rows[stream.watch[0]], step.names[stream.watch[0]])
        if stream.watch
        else (np.zeros(step.size(), np.int32), ["all"])
    )
    counts = np.bincount(codes, minlength=len(names))
    columns, units = {}, {}
    for name in filter(None, (stream.measure, *stream.causes, stream.failed)):
        values = step.rows[name]
        known = np.bincount(codes, ~np.isnan(values), len(names)) if name == stream.measure else counts
        mean = np.bincount(codes, np.nan_to_num(values), len(names)) / np.where(known > 0, known, np.nan)
        sensor = f"{name}_percent" if name == stream.failed else name
        columns[sensor], units[sensor] = (100 * mean, "%") if name == stream.failed else (mean, stream.unit)
    columns = columns or {"count": counts.astype(float)}
    rows = sorted((row for row, name in enumerate(names) if name), key=names.__getitem__)
    rows = [row for row in rows if counts[row] >= MIN_RECORDS] or rows
    sensors = sorted(columns)
    # Flights are timed to the minute, which is then the least spread that a z-score divides by.
    values = np.column_stack([columns[sensor] for sensor in sensors])[rows].round(0 if stream.preset else 6)
    return Step(time, [names[row] for row in rows], sensors, values, {}, units, {})


def qcat_figures(model: Qcat, scores: Scores) -> dict[str, Any]:
    """Entropy and uncertainty weighted by each context's records, and this step's surprisal."""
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
            for row in np.argsort(-totals, kind="stable")[:BUSIEST].tolist()
        ],
    }


def context_name(context: dict[str, Any]) -> str:
    return (
        " ".join(f"{v[0]:g}..{v[1]:g}" if isinstance(v, tuple) else str(v).removesuffix(".0") for v in context.values())
        or "all"
    )
