"""The result of an estimation, and inference from it."""

import dataclasses
import math
import os
import pathlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxddc._accuracy.uncertainty import Band, critical_value
from jaxddc._errors import DataError, ModelError, suggestion, warn
from jaxddc._estimation.inference import recovery, storage, tables
from jaxddc._estimation.inference.hypotheses import (
    HypothesisTest,
    RatioInputs,
    Root,
    Weights,
    likelihood_ratio,
    root_of,
    wald,
)
from jaxddc._estimation.inference.tables import (
    HEADER,
    EstimateRow,
    Format,
    NumericCell,
    PrintedTable,
    cells,
    in_users_order,
    rows_of,
)
from jaxddc._estimation.optimisation.coordinates import place_entries
from jaxddc._jax.precision import in_float64
from jaxddc._jax.promotion import with_standard_promotion
from jaxddc._jax.trees import as_parameters, is_named_by
from jaxddc._model.user_functions import numbers_from

if TYPE_CHECKING:
    import pandas as pd

_FORMAT = 5
_TREES = ("theta", "standard_errors", "simulation_errors")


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


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates and their uncertainty. It holds neither the model nor the data, and it pickles.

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
    # Roots of the covariance and, if that is a robust one, of the inverse Hessian.
    _root: Root = None  # type: ignore[assignment]
    _naive_root: Root | None = None
    _weights: Weights = Weights.UNKNOWN
    # How often the choices were made, from the rarest up, which tells most panels apart.
    _tally: tuple[int, ...] = ()
    _shifts: tuple[float, ...] = ()

    # Pickles name the class by its public path, so that its file may move.
    __module__ = "jaxddc"

    def __post_init__(self) -> None:
        """Fills in the fields that the earlier formats did not store."""
        if self.used is None:
            every_row = Used(self.individuals, self.observations, None, self.observations)
            object.__setattr__(self, "used", every_row)
        if self._root is None:
            object.__setattr__(self, "_root", in_float64(root_of)(self._covariance))

    def __getstate__(self) -> dict[str, Any]:
        """Returns plain values, which name none of the package's private classes."""
        test = self.overidentification
        plain = {"overidentification": test and tuple(test), "used": tuple(self.used)}
        state = {**vars(self), **plain, "_weights": self._weights.name, "format": _FORMAT}
        state["trees"] = storage.store([state.pop(name) for name in _TREES])
        if self._posterior is not None:
            name, ids, probabilities = self._posterior
            state["_posterior"] = name, storage.store_labels(ids), probabilities
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Rebuilds a fit that was stored in this format or an earlier one."""
        if state.pop("format") > _FORMAT:
            raise DataError("This Fit was stored by a newer jaxddc: upgrade to open it.")
        if "trees" not in state and not recovery.is_intact(state):
            state["trees"] = recovery.recovered([state.pop(name) for name in _TREES], state)
        if stored := state.pop("trees", None):
            if (trees := storage.restore(stored)) is None:
                warn(
                    "The functions or classes in this Fit's theta cannot be rebuilt here, so "
                    "theta is a dict of its numbers."
                )
                trees, places = storage.by_name(stored)
                state["_places"] = tuple((places[leaf], own) for leaf, own in state["_places"])
            state |= zip(_TREES, trees, strict=True)
        if state.get("_posterior") is not None:
            name, ids, probabilities = state["_posterior"]
            state["_posterior"] = name, storage.restore_labels(ids), probabilities
        # Format 1 lacks `used` and `gradient_norm`, 2 and 3 later fields: they take defaults.
        test, used = state["overidentification"], state.get("used")
        state |= {
            "overidentification": test and HypothesisTest(*test),
            "used": used and Used(*used),
            "_weights": Weights[state.get("_weights", "UNKNOWN")],
        }
        Fit.__init__(self, **state)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Any:
        """Opens a pickled fit, or a list or dict of fits, even one that `pickle.load` cannot.

        Only fits in formats 1 to 4 can need it: see "Storing a fit" in the manual. Like any
        pickle, the file can run code, so open only files that you trust.
        """
        return recovery.unpickled(pathlib.Path(path).read_bytes())

    @property
    def _unit(self) -> float:
        """The weight that counts as one observation."""
        return self.used.weight / self.used.choices if self._weights.sampled else 1.0

    @property
    def aic(self) -> float:
        """Akaike's criterion: twice the free parameters less twice the log likelihood.

        Here and in `bic`, sampling weights are first scaled to a mean of 1.
        """
        return 2 * self._freedom - 2 * self.log_likelihood / self._unit

    @property
    def bic(self) -> float:
        """Schwarz's criterion. The sample size is the number of choices, or their total weight."""
        size = self.used.weight / self._unit
        return math.log(size) * self._freedom - 2 * self.log_likelihood / self._unit

    @property
    def _listed(self) -> list[str]:
        """The free entries in the order of every table, which is that of theta."""
        return in_users_order(self._labels, self.theta, str)

    @in_float64
    def _free(self, tree: PyTree) -> dict[str, float]:
        """Returns the free entries of a tree like theta, by name."""
        leaves = jax.tree.leaves(as_parameters(tree))
        values = [np.ravel(leaves[leaf])[list(entries)] for leaf, entries in self._places]
        return dict(zip(self._labels, np.concatenate(values).tolist(), strict=True))

    @in_float64
    def _rows(self, level: float, brief: bool = False) -> list[EstimateRow]:
        """Returns the rows of the table of estimates, with intervals at this level."""
        errors = self._free(self.standard_errors)
        return rows_of(self.theta, dict(self._places), self._free(self.theta), errors, level, brief)

    def _facts(self) -> dict[str, str]:
        """Returns what stands beneath the estimates in a table."""
        used = self.used
        counts = {"Observations": self.observations, "Individuals": used.individuals}
        counts |= {"Choices": used.choices} | ({"Moves": used.moves} if used.moves else {})
        facts = {"Estimator": self.estimator, "Covariance": self.covariance_type}
        if self._weights not in (Weights.NONE, Weights.UNKNOWN):
            facts["Weights"] = self._weights.value
        facts |= {name: f"{count:,}" for name, count in counts.items()}
        if not np.isnan(self.log_likelihood):
            facts["Log likelihood"] = NumericCell(f"{self.log_likelihood:.6f}")
            facts |= {"AIC": NumericCell(f"{self.aic:.2f}"), "BIC": NumericCell(f"{self.bic:.2f}")}
        if test := self.overidentification:
            facts["Hansen's J"] = (
                f"{test.statistic:.3f} on {test.degrees_of_freedom} d.f., p = {test.p_value:.3f}"
            )
        return facts | {"Converged": "yes" if self.converged else "NO"}

    @property
    def covariance(self) -> "pd.DataFrame":
        """The covariance of the free parameters, in their own units and `to_frame`'s order."""
        import pandas as pd

        errors = self._free(self.standard_errors)
        marks = np.array([errors[label] * 0 for label in self._labels])
        labels = list(self._labels)
        matrix = pd.DataFrame(self._covariance + marks[:, None] + marks[None, :], labels, labels)
        return matrix.loc[self._listed, self._listed]

    @property
    def method_shifts(self) -> "pd.Series":
        """How far a finer method would move each free parameter, in its standard errors.

        Zero for an exact solution, and NaN where the fit was not checked.
        """
        import pandas as pd

        shifts = pd.Series(list(self._shifts) or math.nan, list(self._labels), float, "shift")
        return shifts.loc[self._listed]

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
        if shifts := [abs(shift) for shift in self._shifts if abs(shift) > 0]:
            facts["A finer method"] = f"moves estimates by up to {max(shifts):.2g} standard errors"
        footer = [f"{name}: {fact}" for name, fact in facts.items()]
        footer += [f"Note. {note}" for note in self.notes]
        body = [cells(row) for row in self._rows(0.95, brief=True)]
        return tables.write(PrintedTable(HEADER, [body], footer), format)

    def _repr_html_(self) -> str:
        return self.summary("html")

    def __repr__(self) -> str:
        values = self._free(self.theta)
        shown = ", ".join(f"{label}={values[label]:.6g}" for label in self._listed[:6])
        more = ", ..." if len(self._labels) > 6 else ""
        notes = f", {len(self.notes)} notes" if self.notes else ""
        return f"Fit({shown}{more}; {'converged' if self.converged else 'NOT converged'}{notes})"

    def _linearise(
        self, function: Callable[[PyTree], Any]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns a function's value, its Jacobian, and which outputs are not identified."""
        theta, values = as_parameters(self.theta), self._free(self.theta)

        def of_entries(entries: jax.Array) -> tuple[jax.Array, jax.Array]:
            moved = place_entries(theta, self._places, entries, jnp)
            result = numbers_from("function", function, moved)
            return result.ravel(), result

        entries = jnp.array([values[label] for label in self._labels])
        jacobian, value = jax.device_get(jax.jacfwd(of_entries, has_aux=True)(entries))
        if not np.isfinite(jacobian).all():
            function(theta)  # A plain call names the cause, if it is a failed solve.
            raise ModelError("The function has no finite derivative at the estimates.")
        flat = np.abs(jacobian @ self._flat) > 1e-6 * (np.abs(jacobian) @ np.abs(self._flat))
        return value, jacobian, flat.any(axis=1)

    @with_standard_promotion
    @in_float64
    def delta_method(self, function: Callable[[PyTree], Any], level: float = 0.95) -> Band:
        """Any differentiable function of theta, such as a counterfactual, with its errors.

        Its covariance is J V J', where J is its Jacobian and V the estimates' covariance.
        """
        value, jacobian, flat = self._linearise(function)
        if flat.any():
            warn("The function depends on parameters that are not identified, so it has no error.")
        errors = np.where(flat, np.nan, np.linalg.norm(jacobian @ self._root, axis=1))
        errors = errors.reshape(value.shape)
        margin = critical_value(level) * errors
        return Band(*map(jnp.asarray, (value, errors, value - margin, value + margin)))

    def _nulls(self, restrictions: Mapping[str, ArrayLike]) -> dict[str, float]:
        """Returns each entry's null value. An array's name stands for all of its free entries."""
        nulls: dict[str, float] = {}
        for name, given in restrictions.items():
            labels = [label for label in self._labels if is_named_by(label, str(name))]
            if not labels:
                raise ModelError(f"{name!r} is no free parameter; {suggestion(name, self._labels)}")
            values = np.ravel(given)
            if values.dtype.kind not in "biuf" or len(values) not in (1, len(labels)):
                raise ModelError(f"The test needs a number for each of {labels}, not {given!r}.")
            nulls |= zip(labels, np.broadcast_to(values, len(labels)).tolist(), strict=True)
        return nulls

    @with_standard_promotion
    @in_float64
    def wald_test(
        self, restrictions: Mapping[str, ArrayLike] | Callable[[PyTree], Any]
    ) -> HypothesisTest:
        """Tests that named parameters have given values, or that a function of theta is zero."""
        if callable(restrictions):
            value, jacobian, flat = self._linearise(restrictions)
        elif not isinstance(restrictions, Mapping) or not restrictions:
            raise ModelError(
                'wald_test takes values by name, as in {"rc": 0}, or a function of theta, not '
                f"{restrictions!r}."
            )
        else:
            nulls, estimates = self._nulls(restrictions), self._free(self.theta)
            value = np.array([estimates[label] - null for label, null in nulls.items()])
            jacobian = np.eye(len(self._labels))[[self._labels.index(label) for label in nulls]]
            flat = (jacobian @ self._flat).any(axis=1)
        if flat.any() or (test := wald(value.ravel(), jacobian, self._root)) is None:
            raise ModelError(
                "The restrictions cannot be tested: they repeat each other, outnumber the clusters "
                "less one, or concern parameters that are fixed, on a bound or not identified."
            )
        self._weights.doubt_test()
        return test

    @in_float64
    def likelihood_ratio_test(self, restricted: "Fit") -> HypothesisTest:
        """Tests a fit with fewer free parameters, on the same data, against this one.

        Unequal sampling weights, and clusters that inflate the variances, get Rao and Scott's
        correction.
        """
        if not isinstance(restricted, Fit):
            raise ModelError(f"likelihood_ratio_test takes a Fit, not {restricted!r}.")
        return likelihood_ratio(self._for_ratio(), restricted._for_ratio())

    def _for_ratio(self) -> RatioInputs:
        """Returns what a likelihood-ratio test needs of this fit."""
        return RatioInputs(
            log_likelihood=self.log_likelihood,
            converged=self.converged,
            estimator=self.estimator,
            covariance_type=self.covariance_type,
            observations=self.observations,
            choices=self.used.choices,
            moves=self.used.moves,
            weight=self.used.weight,
            tally=self._tally,
            weights=self._weights,
            unit=self._unit,
            labels=self._labels,
            freedom=self._freedom,
            flat=self._flat,
            root=self._root,
            naive_root=self._naive_root,
            fixed=[row.parameter for row in self._rows(0.95) if row.fixed],
        )
