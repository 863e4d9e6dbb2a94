"""The result of an estimation, and inference from it."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxddc._estimation.inference import tables
from jaxddc._estimation.inference.tables import Format, Number, Table
from jaxddc._estimation.optimisation.coordinates import entry_labels, numeric_leaves, place_entries
from jaxddc._solution.uncertainty import Band, critical_value
from jaxddc._support.errors import DataError, ModelError, suggestion, warn
from jaxddc._support.trees import as_parameters, is_named_by

if TYPE_CHECKING:
    import pandas as pd

_FORMAT = 2
_HEADER = ("Parameter", "Estimate", "Std. error", "z", "p-value", "95% lower", "95% upper")
# A table lists an array's fixed entries only if there are no more than this.
_MOST_FIXED_SHOWN = 10


class HypothesisTest(NamedTuple):
    """A statistic that is chi-squared under the null hypothesis."""

    statistic: float
    degrees_of_freedom: int
    p_value: float


class Used(NamedTuple):
    """What entered a fit: rows of weight zero do not.

    Attributes:
        individuals: The individuals.
        choices: The choices, one for each row.
        moves: The moves whose likelihood was counted, or None if that was not stored.
        weight: The sum of the rows' weights.
    """

    individuals: int
    choices: int
    moves: int | None
    weight: float


class Row(NamedTuple):
    parameter: str
    estimate: float
    standard_error: float
    z: float
    p_value: float
    lower: float
    upper: float
    fixed: bool


def _row(label: str, estimate: float, error: float | None, critical: float) -> Row:
    if error is None:
        return Row(label, estimate, 0.0, math.nan, math.nan, estimate, estimate, True)
    z, margin = estimate / error if error else math.nan, critical * error
    p_value = math.erfc(abs(z) / math.sqrt(2))
    return Row(label, estimate, error, z, p_value, estimate - margin, estimate + margin, False)


def shown_estimate(row: Row) -> str:
    return Number("" if row.fixed and math.isnan(row.estimate) else f"{row.estimate:.6g}")


def missing_error(row: Row) -> str | None:
    """What a table says in place of a standard error, if there is none."""
    return "fixed" if row.fixed else "see note" if math.isnan(row.standard_error) else None


def _cells(row: Row) -> list[str]:
    if instead := missing_error(row):
        return [row.parameter, shown_estimate(row), instead, "", "", "", ""]
    formats = ".6g", ".2f", ".3f", ".5g", ".5g"
    return [row.parameter, shown_estimate(row), *map(Number, map(format, row[2:7], formats))]


def chi_squared_test(statistic: float, freedom: int) -> HypothesisTest:
    from scipy.special import chdtrc

    return HypothesisTest(float(statistic), int(freedom), float(chdtrc(freedom, max(statistic, 0))))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates and their uncertainty. It holds only numbers, and it pickles.

    Attributes:
        theta: The estimates, in the shape of `start`.
        standard_errors: Likewise. Zero for a fixed parameter; NaN for one that is on a bound or
            not identified, which `notes` then names.
        simulation_errors: The part of the standard errors that the method's draws cause, in
            the same shape; their squares are included in those of `standard_errors`.
        log_likelihood: At the estimates. NaN for a fit to moments.
        converged: Whether the optimiser reached a maximum.
        steps: The optimiser's evaluations of the criterion.
        notes: Everything that a reader of the estimates should be warned of.
        estimator: The estimator's name.
        covariance_type: The kind of covariance.
        observations: The panel's rows.
        individuals: The panel's individuals.
        start_values: The criterion reached from each start.
        overidentification: For optimally weighted moments, Hansen's test.
        gradient_norm: The gradient's size at the estimates, on a scale that is free of units:
            roughly the distance left to the maximum, in standard errors.
        used: How many individuals, choices and moves entered the fit.
    """

    theta: PyTree
    standard_errors: PyTree
    simulation_errors: PyTree
    log_likelihood: float
    converged: bool
    steps: int
    notes: tuple[str, ...]
    estimator: str
    covariance_type: str
    observations: int
    individuals: int
    start_values: tuple[float, ...]
    # The free entries: their names, places in theta, covariance, and flat directions.
    _labels: tuple[str, ...]
    _places: tuple[tuple[int, tuple[int, ...]], ...]
    _covariance: np.ndarray
    _flat: np.ndarray
    _freedom: int
    _posterior: tuple[str, list[Any], np.ndarray] | None = None
    overidentification: HypothesisTest | None = None
    gradient_norm: float = math.nan
    used: Used = None  # type: ignore[assignment]

    # Pickles name the class by its public path, so that its file may move.
    __module__ = "jaxddc"

    def __post_init__(self) -> None:
        if self.used is None:
            every_row = Used(self.individuals, self.observations, None, self.observations)
            object.__setattr__(self, "used", every_row)

    def __getstate__(self) -> dict[str, Any]:
        test = self.overidentification
        plain = {"overidentification": test and tuple(test), "used": tuple(self.used)}
        return {**vars(self), **plain, "format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.pop("format") > _FORMAT:
            raise DataError("This Fit was stored by a newer jaxddc: upgrade to open it.")
        # Format 1 has no `used` and no `gradient_norm`, which take their defaults.
        test, used = state["overidentification"], state.get("used")
        state |= {
            "overidentification": test and HypothesisTest(*test),
            "used": used and Used(*used),
        }
        Fit.__init__(self, **state)

    @property
    def aic(self) -> float:
        """Akaike's criterion: twice the free parameters less twice the log likelihood."""
        return 2 * self._freedom - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion. The sample size is the number of choices, or their total weight."""
        return math.log(self.used.weight) * self._freedom - 2 * self.log_likelihood

    def _free(self, tree: PyTree) -> dict[str, float]:
        """The free entries of a tree like theta, by name."""
        leaves = jax.tree.leaves(as_parameters(tree))
        values = [np.ravel(leaves[leaf])[list(entries)] for leaf, entries in self._places]
        return dict(zip(self._labels, np.concatenate(values).tolist(), strict=True))

    def _rows(self, level: float, brief: bool = False) -> list[Row]:
        """If `brief`, the many fixed entries of a large array are one row, with no value."""
        errors, critical = self._free(self.standard_errors), critical_value(level)
        estimates, free, rows = self._free(self.theta), dict(self._places), []
        for leaf, (name, array) in numeric_leaves(as_parameters(self.theta)).items():
            fixed = array.size - len(free.get(leaf, ()))
            if brief and fixed > _MOST_FIXED_SHOWN:
                own = [label for label in estimates if label.startswith(name + "[")]
                rows += [_row(label, estimates[label], errors[label], critical) for label in own]
                label = f"{name}[{fixed:,} {'other ' if own else ''}entries]"
                rows.append(_row(label, math.nan, None, critical))
            else:
                entries = zip(entry_labels(name, array.shape), np.ravel(array), strict=True)
                rows += [_row(label, float(x), errors.get(label), critical) for label, x in entries]
        # JAX sorts a dict's keys, but a table should keep the user's order.
        order = [str(name) for name in self.theta] if isinstance(self.theta, dict) else []
        return sorted(rows, key=lambda row: [not is_named_by(row.parameter, x) for x in order])

    def _facts(self) -> dict[str, str]:
        """What stands beneath the estimates in a table."""
        used = self.used
        counts = {"Observations": self.observations, "Individuals": used.individuals}
        counts |= {"Choices": used.choices} | ({"Moves": used.moves} if used.moves else {})
        facts = {"Estimator": self.estimator, "Covariance": self.covariance_type}
        facts |= {name: f"{count:,}" for name, count in counts.items()}
        if not np.isnan(self.log_likelihood):
            facts["Log likelihood"] = Number(f"{self.log_likelihood:.6f}")
            facts |= {"AIC": Number(f"{self.aic:.2f}"), "BIC": Number(f"{self.bic:.2f}")}
        if test := self.overidentification:
            facts["Hansen's J"] = (
                f"{test.statistic:.3f} on {test.degrees_of_freedom} d.f., p = {test.p_value:.3f}"
            )
        return facts | {"Converged": "yes" if self.converged else "NO"}

    @property
    def covariance(self) -> "pd.DataFrame":
        """The covariance of the free parameters, in the user's own units."""
        import pandas as pd

        errors = self._free(self.standard_errors)
        marks = np.array([errors[label] * 0 for label in self._labels])
        labels = list(self._labels)
        return pd.DataFrame(self._covariance + marks[:, None] + marks[None, :], labels, labels)

    @property
    def type_probabilities(self) -> "pd.DataFrame":
        """For a fit with `types`, each individual's posterior probability of each type."""
        import pandas as pd

        if self._posterior is None:
            raise AttributeError("Only a fit with `types` has type probabilities.")
        name, ids, probabilities = self._posterior
        index = pd.Index(ids, name=name, tupleize_cols=False)
        return pd.DataFrame(probabilities, index).rename_axis(columns="type")

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """One row for each parameter: estimate, standard error, z, p-value and limits."""
        import pandas as pd

        return pd.DataFrame(self._rows(level)).set_index("parameter")

    def summary(self, format: Format = "text") -> str:
        """A table of the results. The LaTeX one needs no package."""
        facts = self._facts()
        facts["Converged"] += f", after {self.steps} steps"
        if not math.isnan(self.gradient_norm):
            facts["Converged"] += f"; gradient norm {self.gradient_norm:.1e}"
        footer = [f"{name}: {fact}" for name, fact in facts.items()]
        footer += [f"Note. {note}" for note in self.notes]
        body = [_cells(row) for row in self._rows(0.95, brief=True)]
        return tables.write(Table(_HEADER, [body], footer), format)

    def _repr_html_(self) -> str:
        return self.summary("html")

    def __repr__(self) -> str:
        values = self._free(self.theta)
        shown = ", ".join(f"{label}={values[label]:.6g}" for label in self._labels[:6])
        more = ", ..." if len(self._labels) > 6 else ""
        notes = f", {len(self.notes)} notes" if self.notes else ""
        return f"Fit({shown}{more}; {'converged' if self.converged else 'NOT converged'}{notes})"

    def _linearise(
        self, function: Callable[[PyTree], Any]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A function's value, its Jacobian in the free entries, and which outputs are flat."""
        theta, values = as_parameters(self.theta), self._free(self.theta)

        def of_entries(entries: jax.Array) -> tuple[jax.Array, jax.Array]:
            result = jnp.asarray(function(place_entries(theta, self._places, entries, jnp)), float)
            return result.ravel(), result

        entries = jnp.array([values[label] for label in self._labels])
        jacobian, value = jax.device_get(jax.jacfwd(of_entries, has_aux=True)(entries))
        if not np.isfinite(jacobian).all():
            function(theta)  # A plain call names the cause, if it is a failed solve.
            raise ModelError("The function has no finite derivative at the estimates.")
        flat = np.abs(jacobian @ self._flat) > 1e-6 * (np.abs(jacobian) @ np.abs(self._flat))
        return value, jacobian, flat.any(axis=1)

    def delta_method(self, function: Callable[[PyTree], Any], level: float = 0.95) -> Band:
        """Any differentiable function of theta, such as a counterfactual, with its errors."""
        value, jacobian, flat = self._linearise(function)
        variances = np.maximum(np.einsum("ip,pq,iq->i", jacobian, self._covariance, jacobian), 0)
        if flat.any():
            warn("The function depends on parameters that are not identified, so it has no error.")
        errors = np.where(flat, np.nan, np.sqrt(variances)).reshape(value.shape)
        margin = critical_value(level) * errors
        return Band(*map(jnp.asarray, (value, errors, value - margin, value + margin)))

    def wald_test(
        self, restrictions: Mapping[str, float] | Callable[[PyTree], Any]
    ) -> HypothesisTest:
        """Tests that named parameters have given values, or that a function of theta is zero."""
        if callable(restrictions):
            value, jacobian, flat = self._linearise(restrictions)
        else:
            for name in restrictions:
                if name not in self._labels:
                    raise ModelError(
                        f"{name!r} is no free parameter; {suggestion(name, self._labels)}"
                    )
            estimates = self._free(self.theta)
            value = np.array([estimates[name] - null for name, null in restrictions.items()])
            jacobian = np.eye(len(self._labels))[
                [self._labels.index(name) for name in restrictions]
            ]
            flat = (jacobian @ self._flat).any(axis=1)
        covariance = jacobian @ self._covariance @ jacobian.T
        errors = np.sqrt(np.maximum(np.diagonal(covariance), 0))
        if (
            flat.any()
            or not errors.all()
            or np.linalg.cond(covariance / np.outer(errors, errors)) > 1e12
        ):
            raise ModelError(
                "The restrictions cannot be tested: they repeat each other, or concern parameters "
                "that are fixed, on a bound or not identified."
            )
        return chi_squared_test(
            value.ravel() @ np.linalg.solve(covariance, value.ravel()), value.size
        )

    def likelihood_ratio_test(self, restricted: "Fit") -> HypothesisTest:
        """Tests a fit with fewer free parameters, on the same data, against this one."""
        freedom = self._freedom - restricted._freedom
        statistic = 2 * (self.log_likelihood - restricted.log_likelihood)
        if np.isnan(statistic) or restricted.observations != self.observations or freedom <= 0:
            raise ModelError(
                "A likelihood-ratio test takes two likelihood fits to the same panel, and is "
                "called on the one with more free parameters."
            )
        if not (self.converged and restricted.converged) or statistic < -1e-6:
            raise ModelError("The fits are not nested, or one of them has not reached its maximum.")
        if any(
            "two-step" in fit.estimator or "Hotz" in fit.estimator for fit in (self, restricted)
        ):
            warn("After a first step this ratio is only roughly chi-squared: prefer wald_test.")
        return chi_squared_test(statistic, freedom)
