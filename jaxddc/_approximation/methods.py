"""The three ways to make the Bellman equation finite, and the one scheme they all reduce to."""

import dataclasses
import numbers
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxddc._approximation.bases import Basis, BSpline, CustomBasis
from jaxddc._approximation.integration import (
    Integration,
    MonteCarlo,
    Quadrature,
    Sobol,
    Stream,
    require_key,
    shock_stream,
    state_stream,
)
from jaxddc._errors import ModelError, require_count, require_option
from jaxddc._jax.memory import require_memory
from jaxddc._jax.trees import Record
from jaxddc._model.calls import Factors, as_factors
from jaxddc._model.model import Model, continuous_states

Target = Literal["integrated", "expected"]
Smoothing = float | Literal["auto"]

# Plain NumPy, so that importing the package starts no device.
FIXED_KEY: Any = np.zeros(2, np.uint32)
# The settings that `describe` shows without their names.
_POSITIONAL = {"basis", "size", "degree", "level", "n", "key", "draws", "integration"}


class _Method(eqx.Module):
    """The checks on the settings that the three methods share."""

    def __check_init__(self) -> None:
        settings = vars(self)
        require_option(settings.get("target", "expected"), "target", get_args(Target))
        if isinstance(settings["smoothing"], str):
            require_option(settings["smoothing"], "smoothing, if it is no number,", ["auto"])
            settings = {**settings, "smoothing": 0}
        if settings["memory_limit"] is None:
            settings = {**settings, "memory_limit": 0}
        for name in ("smoothing", "memory_limit"):
            if not isinstance(settings[name], numbers.Real) or not settings[name] >= 0:
                raise ModelError(f"{name} must be a plain number, 0 or more: {settings[name]!r}.")
        if settings.get("search") is not None:
            require_count(settings["search"], "search", 4)
        for name in ("integration", "shock_integration"):
            if not isinstance(settings.get(name), Integration | None):
                raise ModelError(
                    f"{name} must be Quadrature(n), Stratified(n), MonteCarlo(n, key) or "
                    f"Sobol(n, key), not {settings[name]!r}."
                )


class Sieve(_Method):
    """Approximates the value function by basis functions; discrete states get indicators.

    Args:
        basis: `Chebyshev`, `BSpline`, `Smolyak` or `CustomBasis`.
        integration: `Quadrature` (the default), `Stratified`, `MonteCarlo` or `Sobol`.
        target: Solve for the `"integrated"` value v or the `"expected"` value V.
        smoothing: The scale of the smooth max, for a model with `taste=None`; 0 is the hard max.
            `"auto"` sets it from the spread of the shocks and the number of their draws.
            Taste shocks already smooth the max exactly, so with them it has no effect.
        shock_integration: A separate rule for the model's `shocks`.
        memory_limit: The most memory, in GiB, that one solve may be estimated to need. By default
            8 on a CPU, and on a GPU half of what JAX may take of it.
        search: For a model with `controls`, the points of the first grid in each, whose best
            hills are then climbed. By default 32, or 16 for two controls.
    """

    basis: Basis
    integration: Integration | None = None
    target: Target = "integrated"
    smoothing: Smoothing = 0.0
    shock_integration: Integration | None = eqx.field(default=None, kw_only=True)
    memory_limit: float | None = eqx.field(default=None, kw_only=True)
    search: int | None = eqx.field(default=None, kw_only=True, static=True)

    def __check_init__(self) -> None:
        if not isinstance(self.basis, Basis):
            raise ModelError(f"A Sieve needs a basis, such as Chebyshev(20), not {self.basis!r}.")


class SelfApproximating(_Method):
    """Solves at random states, and integrates by importance weights on those same states.

    An atom of the transition goes to the nearest draw. So does a transition whose support holds
    no draw: to the one nearest its mean.

    Args:
        draws: The number of draws of the continuous states. Discrete states are enumerated.
        key: A JAX random key.
        target: As for `Sieve`.
        smoothing: As for `Sieve`.
        sampler: Name -> the law to draw that state from. By default uniform within its bounds.
        shock_integration: The rule for the model's `shocks`. By default `draws` random draws.
        memory_limit: As for `Sieve`.
    """

    draws: int = eqx.field(static=True)
    key: PRNGKeyArray
    target: Target = "integrated"
    smoothing: Smoothing = 0.0
    sampler: Factors | None = eqx.field(
        default=None,
        kw_only=True,
        converter=lambda laws: None if laws is None else as_factors("sampler", laws),
    )
    shock_integration: Integration | None = eqx.field(default=None, kw_only=True)
    memory_limit: float | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        require_count(self.draws, "The number of draws")
        require_key(self.key)


class Exact(_Method):
    """One unknown for each state, for models whose states are all discrete.

    Args:
        integration: The rule for the model's `shocks`. By default quadrature, or, where the max
            is hard and Gauss rules converge slowly, 2,048 Sobol points.
        smoothing: As for `Sieve`.
        memory_limit: As for `Sieve`.
        search: As for `Sieve`.
    """

    integration: Integration | None = None
    smoothing: Smoothing = 0.0
    memory_limit: float | None = eqx.field(default=None, kw_only=True)
    search: int | None = eqx.field(default=None, kw_only=True, static=True)


Method = Sieve | SelfApproximating | Exact


class Scheme(Record):
    """A method with every default filled in, which is the form that the solvers read.

    Attributes:
        basis: The basis for the continuous states, if the method is a sieve.
        sampler: The laws to draw the design from, if the method is self-approximating.
        states: The rule for next period's states.
        shocks: The rule for the shocks.
        target: Whether the unknown is v or V.
        smoothing: The scale of the smooth max.
        memory_limit: The limit in GiB, or None for the device's default.
        rows: The rule of a likelihood that gives each row draws of its own.
        search: The points of the first grid in each control; zero if there are no controls.
        staggered: Whether that grid shifts from state to state, as it does in a check.
    """

    basis: Basis | None
    sampler: Factors | None
    states: Stream
    shocks: Stream
    target: Target
    smoothing: Smoothing
    memory_limit: float | None
    # For a likelihood that gives each row draws of its own.
    rows: Stream | None = None
    search: int = eqx.field(default=0, static=True)
    # Whether the first grid of the controls shifts from state to state, as it does in a check.
    staggered: bool = eqx.field(default=False, static=True)

    def has_subgrid(self, model: Model) -> bool:
        """Whether payoffs are held on a finer grid than the design."""
        if not isinstance(self.basis, BSpline):
            return False
        return max(self.basis._steps(continuous_states(model)).values(), default=1) > 1

    def require_memory(self, numbers: int, what: str, remedy: str) -> None:
        """Raises `TooLarge` if so many numbers exceed this scheme's limit."""
        require_memory(numbers, what, remedy, self.memory_limit)


def usual_search(model: Model) -> int:
    """Returns the default number of points in each control for a search's first grid."""
    return (0, 32, 16)[len(model.controls)]


def _check_for_controls(model: Model, method: Method) -> None:
    """Refuses a method that cannot serve a model with controls."""
    if isinstance(method, SelfApproximating):
        raise ModelError(
            "Controls move the state to any value, where SelfApproximating has none: use a Sieve."
        )
    basis = getattr(method, "basis", None)
    steps = basis._steps(continuous_states(model)).values() if isinstance(basis, BSpline) else ()
    if getattr(method, "target", None) == "expected" or max(steps, default=1) > 1:
        raise ModelError(
            "With controls a Sieve holds the integrated value at its design points: leave out "
            "`target` and the basis's `subgrid`."
        )
    points = (method.search or 0) ** len(model.controls)
    require_memory(
        8 * len(model.choices) * points,
        f"A search over {points:,} values of the controls",
        "Use a smaller `search`",
        method.memory_limit,
    )


def as_scheme(model: Model, method: Method | Scheme) -> Scheme:
    """Returns a method's scheme, and refuses a method that does not suit the model."""
    if isinstance(method, Scheme):
        return method
    if not isinstance(method, Method):
        raise ModelError(f"method must be a Sieve, SelfApproximating or Exact, not {method!r}.")
    continuous = list(continuous_states(model))
    if isinstance(method, Exact) and continuous:
        raise ModelError(
            f"Exact needs discrete states, but {continuous[0]!r} is continuous: use a Sieve."
        )
    if isinstance(method, SelfApproximating) and not continuous:
        raise ModelError("SelfApproximating needs a continuous state. All are discrete: use Exact.")

    if model.controls:
        _check_for_controls(model, method)
    if method.smoothing == "auto" and model.taste is None and model.shocks is None:
        raise ModelError(
            "smoothing='auto' follows the spread of the model's `shocks`, but it has none: give a "
            "number, in units of utility."
        )

    sampler = None
    rule: Integration | None
    if isinstance(method, SelfApproximating):
        rule, sampler = MonteCarlo(method.draws, method.key), method.sampler or {}
    else:
        rule = method.integration
    for_shocks = getattr(method, "shock_integration", None) or rule
    if for_shocks is None:
        kinked = model.shocks is not None and model.taste is None
        for_shocks = Sobol(256 if model.controls else 2048, FIXED_KEY) if kinked else Quadrature()
    # In these cases both targets give the same numbers, and v takes less work.
    one_target = not continuous or (sampler is not None and model.horizon is not None)
    return Scheme(
        method.basis if isinstance(method, Sieve) else None,
        sampler,
        state_stream(rule or Quadrature(), method.memory_limit),
        shock_stream(Quadrature() if model.shocks is None else for_shocks, method.memory_limit),
        "integrated" if one_target else getattr(method, "target", "integrated"),
        method.smoothing if method.smoothing == "auto" else float(method.smoothing),
        method.memory_limit,
        search=(getattr(method, "search", None) or usual_search(model)) * bool(model.controls),
    )


def as_method(model: Model, scheme: Scheme) -> Sieve | Exact:
    """Returns the method that states a scheme, which must not be self-approximating."""
    shocks = scheme.shocks.rule if model.shocks else None
    search = scheme.search or None
    if scheme.basis is None:
        return Exact(shocks, scheme.smoothing, memory_limit=scheme.memory_limit, search=search)
    return Sieve(
        scheme.basis,
        scheme.states.rule,
        scheme.target,
        scheme.smoothing,
        shock_integration=shocks,
        memory_limit=scheme.memory_limit,
        search=search,
    )


def describe(setting: object, as_code: bool = False) -> str:
    """Returns a method, or one of its settings, as the call that would state it.

    Settings that have their defaults are left out, and every random key is shown alike. With
    `as_code`, the text can be pasted into a program.
    """
    if isinstance(setting, jax.Array | np.ndarray):
        return "jax.random.key(0)" if as_code else "key"
    if isinstance(setting, CustomBasis):
        return "CustomBasis(...)"
    if not dataclasses.is_dataclass(setting):
        return "..." if len(text := repr(setting)) > 200 else text
    shown = []
    for field in dataclasses.fields(setting):
        value, positional = getattr(setting, field.name), field.name in _POSITIONAL
        is_default = isinstance(value, int | float | str | None) and value == field.default
        if not is_default or (positional and value is not None):
            shown.append(("" if positional else f"{field.name}=") + describe(value, as_code))
    return f"{'ddc.' * as_code}{type(setting).__name__}({', '.join(shown)})"
