"""The statement of a model, and the checks of it that need no parameters.

With states s, shocks e, choices d and taste shocks eps, the agent's value solves

    v(s) = E max over open d of [u(s, e, d) + eps(d) + discount * E(v(s') | s, d)].
"""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jaxtyping import Array, PyTree

from jaxddc._errors import ModelError, Status, require_count, suggestion
from jaxddc._jax.user_code.snapshots import Atom
from jaxddc._jax.user_code.versions import HoldsFunctions
from jaxddc._model.control import MOST_CONTROLS, Control
from jaxddc._model.measurement import Measurement
from jaxddc._model.states import PERIOD, Continuous, Discrete, Domain, State
from jaxddc._model.taste import Logit, NestedLogit, frozen, nest_indices

Laws = Mapping[Any, Any]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model(Atom, HoldsFunctions):
    """A dynamic discrete choice model. Compiled code is kept for each model, while it lives.

    Each function sees one state, as a dict of scalars, and is written with `jax.numpy`.

    Args:
        states: Name -> `Continuous(low, high)` or `Discrete(n)`.
        choices: The choices' names. Functions receive a choice as its index.
        utility: `(state, theta)` -> one payoff for each choice. `-inf` closes a choice.
        transition: `(state, choice, theta)` -> name -> the law of that state's next value, or a
            plain value. A tuple of names takes a joint law. Entries are independent.
        discount: A number, or a function of `theta`, of `(state, theta)` or of
            `(state, choice, theta)`. `state` holds any period, covariates and controls too.
        taste: `Logit()`, `NestedLogit(...)`, or `None` for a hard max.
        shocks: `(state, theta)` -> name -> law, for shocks that are independent over time.
            `utility` finds them in `state`.
        available: `state` -> one bool for each choice.
        horizon: `None`, or the number of periods; `state["period"]` then counts from 0.
        terminal: `(state, theta)` -> the value after the last period. By default zero.
        covariates: The names of observed traits that never change. Every function finds them in
            `state`, and each distinct row of them is solved for.
        measurements: Name -> `Measurement`, for what is seen beside the choice.
        controls: Name -> `Control`, for one or two continuous choices. `utility`, `transition`
            and measurements find them in `state`.
    """

    states: Mapping[str, Domain]
    choices: Sequence[str]
    utility: Callable[[State, PyTree], Any]
    transition: Callable[[State, Array, PyTree], Laws]
    discount: float | Callable[..., Any]
    taste: Logit | NestedLogit | None = dataclasses.field(default_factory=Logit)
    shocks: Callable[[State, PyTree], Laws] | None = None
    available: Callable[[State], Any] | None = None
    horizon: int | None = None
    terminal: Callable[[State, PyTree], Any] | None = None
    covariates: Sequence[str] = ()
    measurements: Mapping[str, Measurement] = dataclasses.field(default_factory=dict)
    controls: Mapping[str, Control] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        self._check_states()
        self._check_choices()
        self._check_controls()
        self._check_columns()
        for name in ("utility", "transition", "shocks", "available", "terminal"):
            function = getattr(self, name)
            if not callable(function) and (
                function is not None or name in ("utility", "transition")
            ):
                raise ModelError(f"`{name}` must be a function, not {function!r}.")
        if self.horizon is not None:
            object.__setattr__(self, "horizon", require_count(self.horizon, "The horizon"))
            if PERIOD in self.states:
                raise ModelError("A model with a horizon counts 'period' itself: drop that state.")
        elif self.terminal is not None:
            raise ModelError("A terminal value needs a horizon.")
        object.__setattr__(self, "discount", frozen(self.discount))
        if isinstance(self.discount, numbers.Real):
            discount = float(self.discount)
            if not 0 <= discount < (1 if self.horizon is None else float("inf")):
                raise ModelError(f"The discount is {discount}. {Status.BAD_DISCOUNT.message}")
        if isinstance(self.taste, NestedLogit):
            nest_indices(self.taste, tuple(self.choices))
        elif not isinstance(self.taste, Logit | None):
            raise ModelError(f"`taste` must be Logit(), NestedLogit(...) or None: {self.taste!r}.")

    def _check_states(self) -> None:
        if not isinstance(self.states, Mapping) or not self.states:
            raise ModelError("`states` maps at least one name to Continuous(...) or Discrete(n).")
        for name, domain in self.states.items():
            if not isinstance(name, str) or not isinstance(domain, Continuous | Discrete):
                raise ModelError(
                    f"The state {name!r} is {domain!r}: each state needs a string name and "
                    "Continuous(low, high) or Discrete(n)."
                )
        object.__setattr__(self, "states", dict(self.states))

    def _check_choices(self) -> None:
        if isinstance(self.choices, str | int | set):
            raise ModelError(f"`choices` is a sequence of names, not {self.choices!r}.")
        given = tuple(self.choices)
        if given != tuple(range(len(given))) and not all(isinstance(c, str) for c in given):
            raise ModelError(f"Choices are named by strings (or numbered from 0), not {given}.")
        if not given or len(set(given)) != len(given):
            raise ModelError(f"`choices` needs at least one name and no repeats, not {given}.")
        object.__setattr__(self, "choices", tuple(str(choice) for choice in given))

    def _check_controls(self) -> None:
        controls = {} if self.controls is None else self.controls
        if not isinstance(controls, Mapping) or not all(
            isinstance(name, str) and isinstance(each, Control) for name, each in controls.items()
        ):
            raise ModelError("`controls` maps each control's name to a Control(low, high).")
        if len(controls) > MOST_CONTROLS:
            raise ModelError(
                f"A model may have {MOST_CONTROLS} controls, not {len(controls)}. Solve for a "
                "static one inside `utility`, or make one a discrete choice."
            )
        object.__setattr__(self, "controls", dict(controls))

    def _check_columns(self) -> None:
        """Checks the covariates and measurements, and that no two columns share a name."""
        given = self.covariates
        names = (given,) if isinstance(given, str) else () if given is None else tuple(given)
        if isinstance(given, Mapping) or not all(isinstance(name, str) for name in names):
            raise ModelError(f"`covariates` is a sequence of names, not {given!r:.60}.")
        measurements = {} if self.measurements is None else self.measurements
        if not isinstance(measurements, Mapping) or not all(
            isinstance(name, str) and isinstance(each, Measurement)
            for name, each in measurements.items()
        ):
            raise ModelError("`measurements` maps each column's name to a Measurement(...).")
        taken = [*self.states, "choice", *([] if self.horizon is None else [PERIOD])]
        for name in (*names, *measurements, *self.controls):
            if name in taken:
                raise ModelError(
                    f"The name {name!r} is used twice: states, covariates, measurements, "
                    "controls, 'choice' and a horizon's 'period' each need their own."
                )
            taken.append(name)
        for name, measurement in measurements.items():
            for choice in measurement.choices or ():
                if choice not in self.choices:
                    raise ModelError(
                        f"The measurement {name!r} names the unknown choice {choice!r}; "
                        f"{suggestion(choice, self.choices)}"
                    )
        object.__setattr__(self, "covariates", names)
        object.__setattr__(self, "measurements", dict(measurements))

    def __repr__(self) -> str:
        states = ", ".join(f"{name}: {domain}" for name, domain in self.states.items())
        choices = ", ".join(self.choices[:6]) + (", ..." if len(self.choices) > 6 else "")
        discount = "from a function" if callable(self.discount) else self.discount
        taste = "no" if self.taste is None else type(self.taste).__name__
        horizon = "infinite horizon" if self.horizon is None else f"{self.horizon} periods"
        for kind in ("controls", "covariates", "measurements"):
            states += f"; {kind} {', '.join(getattr(self, kind))}" * bool(getattr(self, kind))
        return f"Model({states}; choices {choices}; discount {discount}; {taste} taste; {horizon})"


def domains(model: Model, after_move: bool = False) -> dict[str, Domain]:
    """Returns the domains of the period, if there is one, and of the states.

    With `after_move` the period has one more value, since a move can end one period past the last.
    """
    period = {} if model.horizon is None else {PERIOD: Discrete(model.horizon + after_move)}
    return {**period, **model.states}


def seen_with(model: Model, name: str) -> tuple[bool, ...]:
    """Returns, for each choice, whether a measurement is seen with it."""
    listed = model.measurements[name].choices
    return tuple(listed is None or choice in listed for choice in model.choices)


def continuous_states(model: Model) -> dict[str, Continuous]:
    return {name: d for name, d in model.states.items() if isinstance(d, Continuous)}


def is_approximated(model: Model) -> bool:
    """Returns whether solving the model leaves any error beyond rounding."""
    return bool(continuous_states(model) or model.shocks or model.controls)


def discrete_count(model: Model) -> int:
    """Returns the number of combinations of the discrete states."""
    return math.prod(d.n for d in model.states.values() if isinstance(d, Discrete))
