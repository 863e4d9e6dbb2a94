"""Maximum likelihood, by nested fixed points or a pseudo-likelihood, in one step or two.

The estimate maximises sum_i w_i l_i(theta), where l_i is the log likelihood of a row, or with types
of an individual, and w_i is its weight.
"""

from collections.abc import Mapping, Sequence

from jaxtyping import PRNGKeyArray, PyTree

from jaxddc._approximation.methods import Method, Smoothing
from jaxddc._data.panel import Panel
from jaxddc._data.table import Selection
from jaxddc._estimation.approximation import check_approximation
from jaxddc._estimation.criteria.choices import Observation
from jaxddc._estimation.criteria.hidden.settings import FirstLaws
from jaxddc._estimation.criteria.likelihood import Transitions
from jaxddc._estimation.criteria.pseudo import Probabilities
from jaxddc._estimation.criteria.specification import RowDraws
from jaxddc._estimation.free_parameters import lay_out_parameters
from jaxddc._estimation.inference.fit import Fit
from jaxddc._estimation.maximise import maximise_likelihood
from jaxddc._estimation.optimisation.host_loop import watched_search
from jaxddc._estimation.optimisation.optax_steps import Optimizer
from jaxddc._estimation.optimisation.parameters import (
    Constraint,
    ParameterNames,
)
from jaxddc._estimation.optimisation.watch import Callback
from jaxddc._estimation.options import (
    CovarianceName,
    EstimatorName,
    check_covariance,
    check_estimator,
    check_likelihood,
    check_plain_call,
)
from jaxddc._estimation.reading import read_panel
from jaxddc._estimation.report import labelled, report
from jaxddc._estimation.statement import state_likelihood
from jaxddc._estimation.uncertainty import covariance_for, find_covariance
from jaxddc._jax.precision import in_float64
from jaxddc._jax.promotion import with_standard_promotion
from jaxddc._jax.user_code.versions import current
from jaxddc._model.model import Model
from jaxddc._model.types import Types
from jaxddc._numerics.fixed_point.solvers import Solver


@with_standard_promotion
@in_float64
def estimate(
    model: Model,
    panel: Panel,
    start: PyTree,
    fixed: ParameterNames = (),
    method: Method | None = None,
    covariance: CovarianceName = "bhhh",
    *,
    constraints: Mapping[str, Constraint] | None = None,
    transitions: Transitions = False,
    first_step: ParameterNames = (),
    observation: Observation | None = None,
    types: Types | None = None,
    estimator: EstimatorName = "nfxp",
    probabilities: Probabilities | None = None,
    starts: Sequence[PyTree] = (),
    optimizer: Optimizer | None = None,
    max_steps: int | None = None,
    solver: Solver | None = None,
    cluster: Selection = None,
    replications: int = 200,
    key: PRNGKeyArray | None = None,
    progress: bool | None = None,
    callback: Callback | None = None,
    check: bool = True,
    hidden: FirstLaws | None = None,
    grid: int | None = None,
    draws: RowDraws = None,
    smoothing: Smoothing | None = None,
    observed: ParameterNames | None = None,
) -> Fit:
    """Estimates a model by maximum likelihood.

    By default it maximises the weighted sum over rows of log P(choice | state; theta).

    Parameters are named as in the summary: `"rc"`, `"p"`, `"p[0]"`, `"wage.slope"`.

    Args:
        model: The model.
        panel: The data.
        start: The first parameter vector to try.
        fixed: The parameters that keep their starting values. Arrays of integers always do.
        method: As for `solve`.
        covariance: `"bhhh"`, `"hessian"`, `"sandwich"`, `"clustered"` or `"bootstrap"`.
        constraints: Name -> `"positive"`, `"unit"`, `"simplex"` or `(low, high)`.
        transitions: `True` adds the likelihood of all moves between consecutive rows; by default
            only those count that tell of a type. A function `(row, theta)` -> log likelihood is
            used for them instead.
        first_step: Parameters to estimate first, from the transitions alone. The others then
            come from the choices, with standard errors that allow for the first step. Any other
            free parameter that the transitions depend on joins them.
        observation: `(solution, row, theta)` -> a row's log likelihood, in place of that of its
            choice. `row` holds the states, `"choice"`, and the panel's numeric columns.
        types: Unobserved types.
        estimator: `"nfxp"` solves the model at every trial. `"hotz-miller"` takes future choices
            from the data, and `"npl"` repeats that until they agree with the model's.
        probabilities: For those two, `state` -> choice probabilities to begin with, in place of
            smoothed frequencies.
        starts: Further starts. The best result is kept.
        optimizer: An optax optimiser, in place of the default BHHH and quasi-Newton steps.
        max_steps: The most steps from one start: by default 300, or 5,000 with optax. A number
            that you give includes a mixture's trials.
        solver: As for `solve`.
        cluster: What to cluster or resample by, in any form that a `Panel`'s `id` takes. By
            default the individual.
        replications: The bootstrap's number of samples.
        key: The bootstrap's random key. By default a fixed one.
        progress: Whether to show progress. By default on long runs.
        callback: A function that is called with each `Iterate` that the optimiser moves to.
        check: Whether to find how far a finer method would move the estimates, and to warn if
            that is over a fifth of a standard error.
        hidden: State -> `(row, theta)` -> its law at an individual's first row, for each state
            that agents see and the data lack, in some rows or all. A tuple of names takes a joint
            law.
        grid: The filter's points for each continuous state that it sums over. By default they
            follow the noise in the model.
        draws: The points of each row's own integral over the shocks, where that has no closed
            form: a number, or `Sobol(n, key)`.
        smoothing: With `taste=None`, the scale of a logit that replaces the choice's step in that
            integral. By default the step is integrated exactly.
        observed: The shocks to condition on. By default all that have a column in the panel.

    Raises:
        Interrupted: On Ctrl-C, with the best point so far.
    """
    # 1. Check the options.
    check_plain_call(start)
    errors = check_covariance(covariance, cluster, replications, key)
    approach = check_estimator(estimator, probabilities, first_step)
    transitions = transitions or bool(approach.first_step)
    asked = transitions, observation, types, hidden, grid, draws, smoothing, observed
    options = current(check_likelihood(model, method, solver, *asked))
    # 2. Lay out the parameters.
    parameters = lay_out_parameters(start, fixed, constraints, types, starts, approach.first_step)
    # 3. Read the panel.
    data = read_panel(panel, options, parameters.theta, errors)
    # 4. State the criterion, and the kind of covariance.
    kind = covariance_for(errors, data)
    problem = state_likelihood(data, parameters.theta, approach, kind.sampled)
    with watched_search(start, optimizer, max_steps, callback, progress) as search:
        # 5. Maximise.
        best, type_probabilities = maximise_likelihood(problem, parameters, search)
        # 6. Find the covariance.
        uncertainty = find_covariance(best, search, kind)
        # 7. Check the approximation.
        shift = check_approximation(best, search, uncertainty, check)
    # 8. Report.
    posterior = labelled(data.individuals, type_probabilities)
    return report(
        approach.title, parameters, data.census, best, uncertainty, shift, posterior=posterior
    )
