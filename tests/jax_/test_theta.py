"""A change in theta is always seen, and never reaches a result that was made before it."""

import copy
import dataclasses
import functools
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

import jaxddc as ddc
from tests.helpers import close


def _model(reward, **options):
    """Its value is twice the reward."""
    return ddc.Model(
        {"s": ddc.Discrete(1)},
        ["only"],
        lambda state, theta: reward(theta),
        lambda state, choice, theta: {"s": 0},
        **{"discount": 0.5, "horizon": 60, **options},
    )


def _value(solution):
    return float(solution.value({"s": 0, "period": 0}))


class Plain:
    def __init__(self, gain):
        self.gain = gain

    def read(self):
        return self.gain[0]


class Slotted:
    __slots__ = ("gain",)

    def __init__(self, gain):
        self.gain = gain


class AlwaysEqual(Plain):
    def __eq__(self, other):
        return True

    def __hash__(self):
        return 0


class Attributes(dict):
    __getattr__ = dict.__getitem__


@dataclasses.dataclass(frozen=True)
class Record:
    gain: np.ndarray


ATTRIBUTE = _model(lambda theta: theta.gain[0])
ITEM = _model(lambda theta: theta["gain"][0])
CALL = _model(lambda theta: theta["f"]())
SPARSE = _model(lambda theta: theta["gain"].toarray()[0, 0])
HOLDERS = {
    "object": (ATTRIBUTE, Plain),
    "slots": (ATTRIBUTE, Slotted),
    "own equality": (ATTRIBUTE, AlwaysEqual),
    "dataclass": (ATTRIBUTE, Record),
    "namespace": (ATTRIBUTE, lambda gain: types.SimpleNamespace(gain=gain)),
    "dict subclass": (ATTRIBUTE, lambda gain: Attributes(gain=gain)),
    "class": (ATTRIBUTE, lambda gain: type("Settings", (), {"gain": gain})),
    "class attribute": (ATTRIBUTE, lambda gain: type("Settings", (), {"gain": gain})()),
    "dict": (ITEM, lambda gain: {"gain": gain}),
    "view": (ITEM, lambda gain: types.MappingProxyType({"gain": gain})),
    "frame": (ITEM, lambda gain: pd.DataFrame({"gain": gain}, copy=False)),
    "series": (ITEM, lambda gain: {"gain": pd.Series(gain, copy=False)}),
    "scipy": (SPARSE, lambda gain: {"gain": csr_array((gain, [0], [0, 1]), copy=False)}),
    "method": (CALL, lambda gain: {"f": Plain(gain).read}),
    "partial": (CALL, lambda gain: {"f": functools.partial(np.sum, gain)}),
}
QUICK = ("object", "dict", "frame", "series")


@pytest.mark.parametrize(
    "kind", [k if k in QUICK else pytest.param(k, marks=pytest.mark.slow) for k in HOLDERS]
)
def test_a_change_in_place_reaches_the_next_solution_and_not_the_last(kind, compilations):
    (model, holder), gain = HOLDERS[kind], np.array([1.0])
    theta = holder(gain)
    before = ddc.solve(model, theta)
    gain[0] = 3.0
    after = ddc.solve(model, theta)
    close([_value(before), _value(after)], [2, 6], atol=1e-12)
    assert model.utility({}, before.theta) == 1
    compilations.clear()
    close(_value(ddc.solve(model, theta)), 6, atol=1e-12)
    assert not compilations


def test_a_solutions_theta_is_a_copy():
    solution = ddc.solve(ITEM, {"gain": np.array([1.0])})
    solution.theta["gain"][0] = 5
    assert solution.theta["gain"][0] == 1
    solution = ddc.solve(ATTRIBUTE, Plain(np.array([1.0])))
    solution.theta.gain[0] = 5
    assert solution.theta.gain[0] == 1


@pytest.mark.slow
def test_an_object_may_hold_traced_values():
    def value(gain):
        return ddc.solve(ATTRIBUTE, Plain(gain**2)).value({"s": 0, "period": 0})

    for gain in (1.0, 3.0):
        close(jax.grad(value)(jnp.array([gain])), 4 * gain, atol=1e-12)


def test_an_object_that_cannot_be_copied_is_refused():
    with pytest.raises(ddc.ModelError, match="theta holds a Plain that cannot be copied"):
        ddc.solve(ATTRIBUTE, Plain(threading.Lock()))


def test_a_model_and_a_basis_keep_their_own_settings():
    discount, nest, weights, points = np.array(0.5), ["only"], np.array([0.7]), np.zeros(2)
    model = _model(None, discount=discount, taste=ddc.NestedLogit([nest], weights))
    basis = ddc.CustomBasis(jnp.ones, {"x": points})
    discount[()], nest[0], weights[0], points[0] = 0.9, "other", 0.1, 1.0
    assert (model.discount, model.taste.dissimilarity) == (0.5, (0.7,))
    assert model.taste.nests == (("only",),) and not basis.points["x"].any()


def test_a_deep_copy_of_a_batch_of_solutions_still_answers():
    method = ddc.Sieve(ddc.Chebyshev(3), ddc.Quadrature(2))
    model = dataclasses.replace(ITEM, states={"s": ddc.Continuous(0, 1)})
    batch = jax.vmap(lambda gain: ddc.solve(model, {"gain": gain}, method))(
        jnp.array([[1.0], [3.0]])
    )
    close(copy.deepcopy(batch).value({"s": 0, "period": 0}), [2, 6], atol=1e-12)
