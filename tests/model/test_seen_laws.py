"""The laws of shocks given those that are seen, and the law of the data's own rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxddc as ddc
from jaxddc._model.seen_shocks import given, log_density_of_seen
from jaxddc._model.tails import clipped_log_density
from tests.helpers import close

MEAN = np.array([1.0, -1.0, 0.5])
COV = np.array([[2.0, 0.6, 0.3], [0.6, 0.5, -0.2], [0.3, -0.2, 1.0]])


def moments(laws, seen):
    """Of the one law that is left: its mean and mean square, and the log density of `seen`."""

    def find(seen):
        (law,) = given(laws(), seen).values()
        nodes, weights = law.quadrature(4)
        return weights @ nodes, weights @ nodes**2, log_density_of_seen(laws(), seen)

    return jax.jit(find)(seen)


@pytest.mark.parametrize("known", [[1], [0, 2]])
def test_a_joint_normal_given_some_coordinates(known):
    rest, x = np.setdiff1d(range(3), known), np.array([0.3, 0.1, 2.0])[known]
    seen = {"abc"[k]: value for k, value in zip(known, x, strict=True)}
    mean, square, log = moments(
        lambda: {tuple("abc"): ddc.MultivariateNormal(MEAN, COV), ("d",): ddc.Gumbel()},
        {**seen, "d": 0.4},
    )
    slope = COV[np.ix_(rest, known)] @ np.linalg.inv(COV[np.ix_(known, known)])
    close(mean, (MEAN[rest] + slope @ (x - MEAN[known])).squeeze(), atol=1e-12)
    variance = np.diag(COV[np.ix_(rest, rest)] - slope @ COV[np.ix_(known, rest)])
    close(square - mean**2, variance.squeeze(), atol=1e-12)
    peer = stats.multivariate_normal(MEAN[known], COV[np.ix_(known, known)])
    close(log, peer.logpdf(x) + stats.gumbel_r.logpdf(0.4), atol=1e-12)


def test_a_mixture_is_reweighted_by_what_is_seen_and_an_atom_outweighs_a_density():
    def laws():
        table = ddc.Empirical(np.array([[1.0, 4.0], [1.0, 6.0], [1.0, 6.0], [2.0, 9.0]]))
        parts = [ddc.Normal([0.0, 1.0], 1.0), ddc.Exponential(jnp.array([2.0, 3.0])), table]
        return {("a", "b"): ddc.Mixture([0.5, 0.3, 0.2], parts)}

    mean, _, log = moments(laws, {"a": 0.7})
    terms = np.array([0.5 * stats.norm.pdf(0.7), 0.3 * stats.expon.pdf(0.7, scale=2)])
    close([mean, log], [terms @ [1, 3] / terms.sum(), np.log(terms.sum())], atol=1e-12)
    mean, _, log = moments(laws, {"a": 1.0})
    close([mean, log], [16 / 3, np.log(0.2 * 0.75)], atol=1e-12)


@pytest.mark.slow
def test_a_joint_normal_that_is_transformed_entry_by_entry():
    def law():
        pair = ddc.MultivariateNormal(MEAN[:2], COV[:2, :2])
        return ddc.Transformed(pair, lambda z: jnp.exp(z * jnp.array([1.0, -1.0])))

    first, second = stats.lognorm(2**0.5, scale=np.e), stats.norm(-1 - 0.3, 0.32**0.5)
    mean, _, log = moments(lambda: {("a", "b"): law()}, {"a": 1.0})
    close([mean, log], [np.exp(1.3 + 0.16), first.logpdf(1)], atol=1e-4)
    found = jax.jit(jax.vmap(lambda x: clipped_log_density(law(), x, 0.0, 9.0)))(
        np.array([[1.0, 2.0], [1.0, 9.0]])
    )
    wanted = [second.logpdf(-np.log(2)) - np.log(2), second.logcdf(-np.log(9))]
    close(found - first.logpdf(1), wanted, atol=1e-12)


def test_a_law_that_has_no_conditional_form_is_refused():
    law = ddc.Transformed(ddc.MultivariateNormal(MEAN, COV), jnp.cumsum)
    with pytest.raises(ddc.ModelError, match=r"only \('b',\) are seen"):
        given({tuple("abc"): law}, {"b": 0.0})


def test_rows_are_merged_and_weighted():
    table = pd.DataFrame({"p": [2.0, 1.0, 2.0, 1.0, 5.0], "q": [1, 0, 1, 1, 0]})
    values, probs = ddc.Empirical(table, weights=[1, 2, 3, 4, 0]).quadrature(1)
    close(values, [[1, 0], [1, 1], [2, 1]], atol=0)
    close(probs, [0.2, 0.4, 0.4], atol=1e-15)
    assert ddc.Empirical(table[["q"]]).quadrature(1)[0].tolist() == [0, 1]
    mean = jax.grad(lambda w: jnp.dot(*ddc.Empirical(table["p"], w).quadrature(1)))(jnp.ones(5))
    close(mean, (table["p"] - 2.2) / 5, atol=1e-15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([pd.DataFrame({"p": [1, 2], "q": [1, np.nan]})], "column 'q' has nan in row 1"),
        ([pd.Series([1, None, 2], dtype="Int64")], "nan in row 1"),
        ([pd.DataFrame({"p": ["low", "high"]})], "column 'p' must hold numbers"),
        ([[]], "at least one row"),
        ([[1, 2], [1, -1]], "-1 in row 1"),
        ([[1, 2], [1]], "2 rows, but weights of shape"),
    ],
)
def test_bad_data_are_named(arguments, message):
    with pytest.raises(ddc.DataError, match=message):
        ddc.Empirical(*arguments)
