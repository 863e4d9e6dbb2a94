"""The Jacobian of a Bellman operator, and the linear solver that suits it.

The Jacobian is the sum over the choices of their discounted probabilities times their transition
matrices, J = sum over d of diag(b P(d)) F(d). Where the level is taken out, each row's sum is
subtracted from the reference's column.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxddc._bellman.discrete.moves import Moves
from jaxddc._bellman.discrete.structure import Structure, find_structure, likely_discount
from jaxddc._bellman.discrete.systems import ThroughMoves
from jaxddc._model.model import Model
from jaxddc._numerics.fixed_point.iterative import no_entries
from jaxddc._numerics.fixed_point.linear import Dense, Factorised, Iterative, Jacobian, LinearSolver
from jaxddc._numerics.fixed_point.maps import Map, Vector, unwrapped
from jaxddc._numerics.linalg import einsum, total
from jaxddc._numerics.sparse import NARROW, Sparse, written_out
from jaxddc._numerics.sparse_lu.base import SparseInverse
from jaxddc._numerics.sparse_lu.choice import DenseLU, General, Krylov, KrylovByLaws

# Systems up to this size are factorised. So are larger ones that are stored densely anyway.
_DENSE_SIZE = 512
_DENSE_SIZE_UNSTRUCTURED = 2048
# With a subgrid, a dense Jacobian is built from tables of at most so many entries.
_MOST_SUBGRID_ENTRIES = 2**23
# The most entries in a row of a Jacobian that is held as a sparse matrix.
_MOST_SUCCESSORS = 256
# From this discount on, an iterative solve is expected to need sweeps.
_PATIENT = 0.995
# Up to so many choices, their terms of the Jacobian are added one by one.
_MOST_UNROLLED = 64
# A row has few successors if the states are at least so many times more.
_FEW_SUCCESSORS = 8
# The most entries of a sparse Jacobian in all.
_MOST_SUCCESSOR_ENTRIES = 2**26

Slopes = Float[Array, "choices points"]


def _parts(function: Map) -> tuple[Moves, Int[Array, ""] | None]:
    """Returns the moves of an operator, and its reference if the level has been taken out."""
    inner, reference = unwrapped(function)
    assert isinstance(inner, ThroughMoves)
    return inner.moves, reference


def _from_successors(moves: Moves, reference: Array | None) -> Jacobian:
    """Builds J from each row's few successors, where a table would be nearly all zeros."""
    size, (index, weights) = moves.size, moves.expectation.successors()
    weights, columns = weights.reshape(len(weights), -1, size), index.reshape(-1, size)

    def jacobian(_: Vector, slopes: Slopes) -> Array:
        matrix = written_out(columns, (weights * slopes[None]).reshape(-1, size), size)
        if reference is None:
            return matrix
        at_reference = np.arange(size)[:, None] == reference
        return (matrix.T - jnp.where(at_reference, total(slopes, 0)[None], 0)).T

    return jacobian


def _from_tables(moves: Moves, reference: Array | None) -> Jacobian:
    """Builds J from one dense transition matrix for each choice."""
    by_origin = moves.expectation.dense(moves.projection.matrices)
    # Columns come first, as LAPACK stores them.
    weights = moves.at_points(by_origin.reshape(moves.choices, -1, moves.size).swapaxes(1, 2))
    # Each row of weights sums to 1, so subtracting x[reference] takes 1 from its column.
    is_reference = jnp.arange(moves.size) == (-1 if reference is None else reference)
    shift = is_reference.astype(weights.dtype)[None, :, None]

    def jacobian(_: Vector, slopes: Slopes) -> Array:
        if len(slopes) > _MOST_UNROLLED:
            return moves.fitted(einsum("dn,dmn->mn", slopes, weights - shift)).T
        # XLA's own sum over a leading axis takes many times as long.
        terms = (p[None] * (w - shift[0]) for p, w in zip(slopes, weights, strict=True))
        return moves.fitted(functools.reduce(jnp.add, terms)).T

    return jacobian


def _dense(function: Map) -> Jacobian:
    """Returns the quicker of the two ways to write out the Jacobian."""
    moves, reference = _parts(function)
    few = moves.is_monotone and _FEW_SUCCESSORS * moves.expectation.successor_count() < moves.size
    return (_from_successors if few else _from_tables)(moves, reference)


def _sparse(function: Map, slopes: Slopes) -> tuple[Sparse, Float[Array, "successors choices n"]]:
    """Returns J as a few entries in each row, and the transition probabilities behind them."""
    moves, reference = _parts(function)
    index, weights = moves.expectation.successors()
    weights = weights.reshape(len(weights), -1, moves.size)
    entries = (weights * slopes[None]).reshape(-1, moves.size)
    return Sparse(jnp.reshape(index, entries.shape), entries, reference), weights


def _entries(function: Map, x: Vector) -> Sparse:
    return _sparse(function, function.with_slopes(x)[1])[0]


def _factors(structure: Structure, function: Map, slopes: Slopes) -> SparseInverse:
    """Returns the sparse LU factors of I - J, by a plan that was made from its pattern."""
    jacobian, weights = _sparse(function, slopes)
    entries = structure.with_renewals(jacobian.entries, weights)
    return SparseInverse.of(structure.factorisation, entries, weights.shape[-1], jacobian.origin)


def _is_dense(moves: Moves) -> bool:
    """Whether the system is small enough for a dense LU to beat an iterative solver."""
    if moves.has_subgrid:
        entries = moves.size * moves.choices * math.prod(moves.transfer.points)
        return moves.size <= _DENSE_SIZE and entries <= _MOST_SUBGRID_ENTRIES
    unstructured = moves.expectation.stored_size() >= moves.size**2
    return moves.size <= (_DENSE_SIZE_UNSTRUCTURED if unstructured else _DENSE_SIZE)


def _general(moves: Moves, discount: float) -> tuple[LinearSolver, General]:
    """Returns the solver that needs no pattern, and what a sparse factorisation has to beat."""
    if _is_dense(moves):
        return Dense(_dense), DenseLU()
    size, width = moves.size, moves.expectation.successor_count() * moves.choices
    is_sparse = moves.is_monotone and width <= min(
        _MOST_SUCCESSORS, _MOST_SUCCESSOR_ENTRIES // size
    )
    # A product applies independent laws one after another. That can take less work than a pass over
    # the entries, which pair each successor under one law with each under another.
    work = moves.expectation.work() + moves.choices * size
    quick = moves.is_monotone and width > NARROW and work < width * size
    solver = Iterative(_entries if is_sparse else no_entries, quick)
    # With patient agents, quick products seldom finish without sweeps.
    if quick and discount < _PATIENT:
        return solver, KrylovByLaws(work, discount)
    return solver, Krylov(width * size if is_sparse else moves.expectation.stored_size(), discount)


def general_solver(moves: Moves) -> LinearSolver:
    """Returns a linear solver that does not rely on discounting, as a sparse factorisation does."""
    return _general(moves, 0)[0]


def quickest_solver(moves: Moves, model: Model, directions: int = 0) -> LinearSolver:
    """Returns a sparse factorisation if the moves' pattern is known now and makes one pay."""
    solver, cost = _general(moves, likely_discount(model))
    if moves.is_monotone and (found := find_structure(moves.expectation, cost, model, directions)):
        return Factorised(functools.partial(_factors, found))
    return solver


def solver_for_expected(size: int, on_draws: bool) -> LinearSolver:
    """Returns the linear solver for an operator on V, whose Jacobian has no special form."""
    return (
        Dense() if size <= (_DENSE_SIZE_UNSTRUCTURED if on_draws else _DENSE_SIZE) else Iterative()
    )
