"""These tests compare QCAT with its published values, and its running figures with those from plain counts."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import entropy

from oddwatch_scoring import Qcat, QcatEnsemble
from tests.rig.needs import shared

MODES = [{}, {"window": 37}, {"half_life": 25}]


def weights(count, window=None, half_life=None):
    """Return the weight that each of `count` records has once all are learned, oldest first."""
    age = np.arange(count)[::-1]
    if window:
        return (age < window).astype(float)
    if half_life:
        return 0.5 ** (age / half_life)
    return np.ones(count)


def test_reproduces_the_atlanta_values():
    flights = pd.read_csv(shared("data/flights/2008-01.csv.gz"), usecols=["Origin", "CRSDepTime", "DepDelay"])
    model = Qcat(given=["origin"], vary={"hour": 2, "delay": 15})
    model.learn_many({"origin": flights.Origin, "hour": flights.CRSDepTime // 100, "delay": flights.DepDelay})
    atlanta = model.contexts()[0]
    assert (atlanta.context, atlanta.count, atlanta.letters) == ({"origin": "ATL"}, 32_694, 191)
    assert round(model.entropy({"origin": "ATL"}), 6) == 5.065438
    assert round(model.uncertainty({"origin": "ATL"}), 6) == 0.668490
    assert round(model.surprisal({"origin": "ATL", "hour": 9, "delay": -3}), 6) == 3.498886


@pytest.mark.parametrize("mode", MODES)
@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 400)), min_size=1, max_size=400), st.integers(1, 99))
def test_incremental_figures_equal_those_from_the_counts(mode, records, chunk):
    model = Qcat(["place"], {"value": 10}, **mode)
    places, values = map(np.array, zip(*records, strict=True))
    for start in range(0, len(records), chunk):
        model.learn_many({"place": places[start : start + chunk], "value": values[start : start + chunk]})
    summaries = {summary.context["place"]: summary for summary in model.contexts()}
    for place in "abc":
        counts = np.bincount(values // 10, weights(len(records), **mode) * (places == place))
        if not counts.any():
            assert (model.entropy({"place": place}), place in summaries) == (0, False)
            continue
        shares = counts[counts > 0] / counts.sum()
        assert model.entropy({"place": place}) == pytest.approx(entropy(counts, base=2), abs=1e-9)
        assert summaries[place].count == pytest.approx(counts.sum())
        assert summaries[place].variance == pytest.approx(
            shares @ np.log2(shares) ** 2 - entropy(counts, base=2) ** 2, abs=1e-8
        )
        if "half_life" not in mode:
            assert summaries[place].maximum == pytest.approx(-np.log2(shares.min()))
            assert model.surprisal({"place": place, "value": 10 * counts.argmax()}) == pytest.approx(
                -np.log2(shares.max())
            )


@pytest.mark.parametrize("mode", [{}, {"window": 1000}, {"half_life": 5000}])
@pytest.mark.slow
def test_no_drift_after_ten_million_updates(mode):
    values = np.random.default_rng(0).geometric(0.05, 10_000_000)
    model = Qcat(vary=["value"], **mode)
    for part in np.split(values, 10):
        model.learn_many({"value": part})
    assert model.entropy() == pytest.approx(
        entropy(np.bincount(values, weights(len(values), **mode)), base=2), abs=1e-10
    )


def test_a_record_is_scored_before_it_is_learned():
    model = Qcat(vary=["letter"], min_records=2)
    scores = model.score_many({"letter": ["a", "a", "b", "b", None]}, learn=True)
    np.testing.assert_allclose(scores.surprisal, [1, 0, np.log2(6), np.log2(3), np.nan])
    assert scores.warming_up.tolist() == [True, True, False, False, False]
    assert model.surprisal({"letter": "never seen"}) == np.log2(10)


def test_one_record_and_columns_of_any_type_agree():
    singly, batched = Qcat(["day"], ["gate"]), Qcat(["day"], ["gate"])
    for day, gate in ((1, "A"), (1.0, "B"), (np.int32(1), "B")):
        singly.learn_one({"day": day, "gate": gate})
    batched.learn_many({"day": np.ones(3, np.int8), "gate": pd.Series(["A", "B", "B"], dtype="category")})
    assert singly.entropy({"day": 1}) == batched.entropy({"day": 1.0}) == pytest.approx(entropy([1, 2], base=2))


def test_conditions_by_range_and_by_value():
    model = Qcat({"weekday": [6]}, ["gate"], where={"origin": ["ORD", "MDW"], "hour": (6, 9)})
    model.learn_many(
        {
            "weekday": [1, 5, 6, 1, 1],
            "gate": list("abcde"),
            "origin": [*["ORD"] * 3, "JFK", "MDW"],
            "hour": [6, 9, 7, 7, 10],
        }
    )
    assert [(summary.context, summary.count) for summary in model.contexts()] == [
        ({"weekday": (-np.inf, 6)}, 2),
        ({"weekday": (6, np.inf)}, 1),
    ]
    assert model.entropy({"weekday": 3}) == 1


def test_z_scores_leave_out_contexts_that_are_warming_up():
    model = Qcat(["place"], ["value"], min_records=4)
    model.learn_many({"place": list("aaaabbbbc"), "value": [1, 2, 3, 4, 1, 1, 1, 1, 1]})
    z = {summary.context["place"]: summary.z for summary in model.contexts()}
    assert z == pytest.approx({"a": 1, "b": -1, "c": np.nan}, nan_ok=True)
    assert model.warming_up({"place": "c"})
    assert model.warming_up({"place": "unheard of"})


@pytest.mark.parametrize("mode", MODES)
def test_memory_is_bounded_and_a_busy_context_survives(mode):
    model = Qcat(["place"], ["value"], max_contexts=50, max_letters=200, **mode)
    count = 20_000
    busy = np.arange(count) % 2 == 0
    places, values = np.where(busy, -1, np.arange(count)), np.where(busy, np.arange(count) % 4, np.arange(count))
    for part in np.split(np.arange(count), 20):
        model.learn_many({"place": places[part], "value": values[part]})
    assert model.entropy({"place": -1}) == pytest.approx(1, abs=0.01)
    model.learn_many({"place": np.full(500, 7), "value": np.arange(500)})
    assert len(model.counts.contexts) <= 50
    assert len(model.counts.cells) <= 200
    assert len(model.names) <= 100
    assert all(summary.context for summary in model.contexts())
    assert 5 < model.entropy({"place": 7}) <= np.log2(200)


def test_an_ensemble_passes_over_a_model_that_is_warming_up():
    columns = {"a": [1, 1, 1, 2], "b": [1, 1, 2, 2]}
    for combine, least, expected in (("mean", 0, 1.5), ("max", 0, 2), ("max", 99, 1)):
        both = QcatEnsemble([Qcat(vary=["a"], min_records=least), Qcat(vary=["b"], min_records=0)], combine)
        both.learn_many(columns)
        assert both.surprisal({"a": 2, "b": 2}) == expected


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"vary": {"a": 0}},
        {"vary": {"a": [2, 1]}},
        {"given": ["a"], "vary": ["a"]},
        {"vary": ["a"], "window": 5, "half_life": 5},
    ],
)
def test_refuses_a_model_that_makes_no_sense(arguments):
    with pytest.raises(ValueError):
        Qcat(**arguments)
