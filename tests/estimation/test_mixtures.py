"""Mixtures end at the highest maximum that EM finds in NumPy, from any start."""

import dataclasses
import functools

import numpy as np
import pytest

import jaxddc as ddc
from benchmarks import mixtures
from benchmarks.mixture_families import FAMILIES, Guess, em, plain_start, simulate
from tests.helpers import KEY, close

STATIC = FAMILIES["static"]
TRUTH = Guess(
    a=np.array([-2.0, 0, 2, 0.5]),
    b=np.array([0.0, 3, 0, -3]),
    mean=np.array([0.0, 0.5, 1, -0.5]),
    sd=np.ones(1),
    shares=np.array([[0.45, 0.3, 0.15, 0.1]] * 2),
)
START = plain_start(4).theta(STATIC)
# EM cannot fill an empty type.
STUCK = plain_start(4)._replace(shares=np.array([[0.5, 0, 0.5, 0]] * 2))
slow = pytest.mark.slow


@functools.cache
def _sample():
    return simulate(STATIC, TRUTH, np.random.default_rng(0))


@functools.cache
def _top():
    return em(_sample(), [TRUTH])[0]


def _fit(start, panel=None, model=STATIC.model, **options):
    return ddc.estimate(model, panel or _sample().panel(), start, types=STATIC.types, **options)


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"a": np.zeros(4)},
        {"a": np.array([-300, 0, 1, 4000.0])},
        {"a": np.array([8, 9, 10, 11.0])},
        {"shares": np.array([0.5, 0, 0.5, 0])},
        {"shares": np.array([1.0, 0, 0, 0])},
    ],
    ids=["apart", "equal", "two far out", "all far out", "two empty", "three empty"],
)
def test_any_start_ends_at_the_maximum(change):
    fit = _fit(START | change)
    assert fit.converged and not fit.notes
    close(fit.log_likelihood, _top(), atol=1e-4)
    close(fit.type_probabilities.mean(axis=0), fit.theta["shares"], atol=1e-6)


def test_every_further_start_ends_there_too():
    random = np.random.default_rng(1)
    starts = [{"a": random.normal(0, 3, 4), "b": random.normal(0, 3, 4)} for _ in range(3)]
    close(_fit(START, starts=starts).start_values, [_top()] * 4, atol=1e-4)


def test_a_start_at_the_truth_keeps_its_labels_and_needs_no_trial():
    path = []
    fit = _fit(TRUTH.theta(STATIC), callback=path.append)
    assert fit.steps == path[-1].step <= 12
    assert (abs(fit.theta["b"] - TRUTH.b) < 3.5 * fit.standard_errors["b"]).all()


def test_revived_types_leave_the_others_in_their_places_and_compile_nothing(compilations):
    _fit(TRUTH.theta(STATIC))
    compilations.clear()
    path, dead = [], {"a": np.array([-2.0, 0, 2, 600]), "b": np.array([0.0, 3, 0, 0])}
    fit = _fit(START | dead, callback=path.append)
    assert not compilations
    assert (abs(fit.theta["b"] - TRUTH.b) < 3.5 * fit.standard_errors["b"]).all()
    # The trials' lower points are not shown.
    values = np.array([each.criterion for each in path])
    assert (np.maximum.accumulate(values) - values).max() < 0.01
    close(values[-1], _top(), atol=1e-4)


@pytest.mark.parametrize("weight", [1e-3, 300])
def test_the_scale_of_the_weights_does_not_matter(weight):
    panel = _sample().panel(weight=np.full(_sample().x.size, weight))
    close(_fit(STUCK.theta(STATIC), panel).log_likelihood / weight, _top(), atol=1e-4)


def test_max_steps_counts_the_trials_too():
    start = START | {"a": np.array([8, 9, 10, 11.0])}
    enough = _fit(start).steps
    with pytest.warns(ddc.AccuracyWarning):
        assert _fit(start, max_steps=enough // 2).steps <= enough // 2


def test_data_with_fewer_types_are_said_to_have_fewer():
    three = TRUTH._replace(shares=np.array([[0.5, 0.3, 0.2, 0]] * 2))
    sample = simulate(STATIC, three, np.random.default_rng(0))
    with pytest.warns(ddc.AccuracyWarning, match="fewer than 4 types"):
        fit = _fit(START, sample.panel())
    assert 0 <= fit.log_likelihood - em(sample, [three])[0] < 5


@slow
def test_fixed_shares_get_the_types_that_suit_them():
    best = _fit(TRUTH.theta(STATIC)).theta
    start = START | {"a": -START["a"], "shares": best["shares"]}
    fit = _fit(start, fixed=["shares"], constraints={"a": (-5, 5)})
    close(fit.log_likelihood, _top(), atol=1e-4)


@slow
def test_a_type_that_is_normalised_to_zero_is_revived():
    def utility(state, theta):
        return STATIC.model.utility(state, {"a": theta["a"] + theta["c"], "b": theta["b"]})

    model = dataclasses.replace(STATIC.model, utility=utility)
    start = START | {"a": np.array([0, -40, -41, -39.0]), "c": 40.0}
    fit = _fit(start, model=model, fixed=["a[0]"])
    assert fit.theta["a"][0] == 0
    close(fit.log_likelihood, _top(), atol=1e-4)


@slow
def test_a_type_under_which_most_histories_are_impossible_is_revived():
    model, types = ddc.examples.rust(bins=20, discount=0.95), ddc.Types(["rc", "p"])
    moves = np.array([[0.3, 0.5, 0.2], [0.6, 0.3, 0.1]])
    truth = {"rc": np.array([3.0, 7]), "theta11": 100.0, "p": moves, "shares": np.array([0.6, 0.4])}
    solution = ddc.solve(model, truth, types=types)
    panel = ddc.Panel(ddc.simulate(solution, KEY, {"mileage": np.zeros(300)}, 40))
    dead = {"rc": np.array([1.0, 900]), "p": np.array([[0.4, 0.3, 0.3], [0.6, 0.4, 0]])}
    options = {"types": types, "constraints": {"p": "simplex"}, "transitions": True}
    fit = ddc.estimate(model, panel, truth | dead, starts=[truth], **options)
    close(fit.start_values[0], fit.start_values[1], atol=1e-4)
    close(np.sort(fit.theta["p"][:, 0]), moves[:, 0], atol=0.03)


@slow
def test_a_dynamic_fit_with_logit_shares_goes_on_from_where_em_stops():
    sample, starts = mixtures.mixture("logit shares", 2, 106)
    values = em(sample, starts[:12])
    assert values[0] < values.max() - 3
    close(mixtures.fit(sample, starts[0]).log_likelihood, values.max(), atol=0.01)


@slow
def test_a_traced_fit_reaches_what_em_does_from_its_start():
    # By the individuals' scores alone, this start empties a type and ends 41 points lower.
    sample, (start, *_) = mixtures.mixture("static", 3, 102)
    found = ddc.estimate_arrays(
        STATIC.model, sample.arrays(), start.theta(STATIC), types=STATIC.types
    )
    close(found.log_likelihood, em(sample, [start])[0], atol=1e-3)
