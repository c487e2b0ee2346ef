"""This module computes what the QCAT designer shows: each attribute's distribution, and a trial run on history.

A QCAT is a model that scores how surprising a record is among the records that share its context.
"""

from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from oddwatch.analytics.table import TableSnapshot
from oddwatch.config.records import QcatSpec, RecordStream
from oddwatch.pipeline.outcome import ScoredRecords
from oddwatch.records.attributes import Attributes
from oddwatch.records.figures import context_name
from oddwatch_scoring import ContextSummary, Scores
from oddwatch_scoring.arrays import Ints

# These sizes are judgements. Larger ones show more, and make the designer slower to answer.
_SAMPLE_RECORDS = 50_000
"""The ends of a histogram are found in an even sample of this many records."""
PREVIEW_RECORDS = 150_000
_BARS = 24
_LISTED = 10
"""A preview lists this many of the largest contexts, and of the most surprising records."""
_SHOWN_QUANTILES = [0.005, 0.995]
"""A histogram spans these quantiles, so that a few extreme values do not squeeze the rest into one bar."""


def spread_out(rows: Ints, count: int) -> Ints:
    """Return at most `count` of the rows, evenly spaced."""
    return rows if len(rows) <= count else rows[np.linspace(0, len(rows) - 1, count).astype(np.int64)]


def distributions(view: TableSnapshot, rows: Ints) -> list[dict[str, Any]]:
    """Return a bar chart of each attribute of the rows.

    A category shows its commonest values, and counts the others together. A number's furthest 0.5% at each end may be
    counted in the outer bars.
    """
    found = []
    for name, column in view.columns.items():
        values = column[rows]
        if name in view.names:
            counts = np.bincount(values, minlength=len(view.names[name]))
            ranked = [
                code for code in np.argsort(-counts, kind="stable").tolist() if counts[code] and view.names[name][code]
            ]
            shown = {
                "values": [view.names[name][code] for code in ranked[:_BARS]],
                "counts": counts[ranked[:_BARS]].tolist(),
                "others": int(counts[ranked[_BARS:]].sum()),
            }
            found.append({"name": name, "kind": "category", "distinct": len(ranked)} | shown)
        elif name != "time" and len(values := values[~np.isnan(values)].astype(float)):
            sample = values[spread_out(np.arange(len(values)), _SAMPLE_RECORDS)]
            low, high = np.quantile(sample, _SHOWN_QUANTILES, method="nearest").tolist()
            if high - low < _BARS and (sample % 1 == 0).all():
                # Each whole number gets a bar of its own, and so do the rare ones for which there is room.
                low = max(float(np.floor(values.min())), high - _BARS + 1)
                high = min(float(np.floor(values.max())), low + _BARS - 1)
                bars, top = int(high - low) + 1, high + 1
            else:
                bars, top = _BARS, max(high, low + 1e-6 * max(abs(low), 1))
            counts = np.histogram(values.clip(low, high), bars, (low, top))[0]
            found.append({"name": name, "kind": "number", "low": low, "high": top, "counts": counts.tolist()})
    return found


def preview(stream: RecordStream, view: TableSnapshot, rows: Ints, spec: QcatSpec, limit: int) -> dict[str, Any]:
    """Run a new QCAT over the latest `limit` rows, and return its size, its histogram of bits and its top records."""
    matching, rows = len(rows), rows[-limit:]
    model = stream.build_qcat(spec)
    scores = model.score_many(Attributes(stream, partial(view.column, rows=rows)), learn=True)
    bits = np.where(scores.warming_up, np.nan, scores.surprisal)
    top = np.argsort(-np.nan_to_num(bits, nan=-1), kind="stable")[:_LISTED]
    top = top[~np.isnan(bits[top])]
    top_scores = Scores(scores.surprisal[top], scores.warming_up[top])
    contexts = model.counts.live_contexts()
    return {
        "matching": matching,
        "records": len(rows),
        "scored": int((~np.isnan(bits)).sum()),
        "contexts": len(contexts),
        "letters": int(contexts["letters"].sum()),
        "histogram": np.bincount(bits[~np.isnan(bits)].astype(np.int64)).tolist(),
        "largest": summaries(model.contexts(_LISTED)),
        "surprising": ScoredRecords(0, view.batch(rows[top]), {}, top_scores).records(),
    }


def summaries(contexts: list[ContextSummary]) -> list[dict[str, Any]]:
    """Return the summaries of contexts as JSON fields, with each context's name as text."""
    return [asdict(summary) | {"context": context_name(summary.context)} for summary in contexts]
