"""`posterior`, and the object that it returns."""

import functools
import math
from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..arguments import checks
from ..arguments.batching import batch_shape, over_batch
from ..arguments.conditions import is_valid
from ..backend.compiling import (
    broadcasting,
    compiled,
)
from ..backend.unstable import eagerly
from ..likelihoods import Categorical, Likelihood, as_likelihood, mismatch
from ..numerics.autodiff import forward_differentiated
from ..numerics.precision import nan_unless, pick
from ..numerics.variates import Shape
from ..planning.level import MAX_LEVEL, OutOfReach
from ..planning.search import first_success
from ..processes.base import Process
from ..processes.pitman_yor import PitmanYor, as_prior, only_categorical
from ..reporting.caller import warn
from ..sampling import Atoms, sample_axes_first, split_over
from .gibbs_type import clusters_of
from .grouped_counts import GroupedCounts, read_counts
from .model import Model
from .traits import Traits

# NUTS finds the right spread while the log evidence moves in steps of up to this many nats.
MOST_ROUNDING = 2.0


@functools.partial(compiled, static=(0, 1))
def _answer(
    method: str,
    static: tuple[int, ...],
    model: Model,
    counts: GroupedCounts,
    sizes: tuple[Array, ...],
) -> Array:
    @forward_differentiated
    def one(model: Model, counts: GroupedCounts, *sizes: Array) -> Array:
        valid = is_valid(model) & counts.valid
        for size in sizes:
            valid &= (size >= 0) & (size < jnp.inf)
        return nan_unless(valid, getattr(model, method)(counts, *sizes, *static))

    return over_batch(one, model, counts, *sizes, branches=method == "miss_probability")


@functools.partial(compiled, static=(3, 4))
def _sample(key: Array, model: Model, counts: GroupedCounts, level: int, shape: Shape) -> Atoms:
    def one(key: Array, model: Model) -> Array:
        return nan_unless(is_valid(model) & counts.valid, model.sample(key, counts, level, shape))

    batch = batch_shape(model)
    log_weights = sample_axes_first(over_batch(one, split_over(key, batch), model), batch, shape)
    levels = jnp.pad(jnp.arange(1, level + 1, dtype=jnp.int32), (len(counts.group), 0))
    overflowed = jnp.zeros(log_weights.shape[:-1], bool)
    return Atoms(log_weights, None, jnp.broadcast_to(levels, log_weights.shape), overflowed)


class Posterior(eqx.Module):
    """A process given data, from `posterior`. With array parameters, each answer is an array."""

    _model: Model
    _counts: GroupedCounts

    def _checked(self, name: str, result: Array) -> Array:
        if not checks.is_traced(result, self) and np.isnan(result).any():
            remedy = pick(
                "The density or likelihood may be too rough", f"Call {checks.USE_FLOAT64}"
            )
            raise ArithmeticError(f"{name} for {self!r} cannot be resolved accurately. {remedy}.")
        return result

    def _ask(self, method: str, *sizes: Array, static: tuple[int, ...] = ()) -> Array:
        return self._checked(method, _answer(method, static, self._model, self._counts, sizes))

    @property
    def log_evidence(self) -> Array:
        """The log marginal likelihood, with no truncation error. For `Categorical` it is the chance
        of one partition with these sizes. From totals, factors free of the weights are left out."""
        rounding = self._counts.rounding_of_evidence()
        # Traced parameters mean a sampler or an optimizer, which the rounding would mislead.
        misleads = checks.is_traced(self._model)
        if checks.is_traced(rounding):
            return nan_unless(
                (rounding <= MOST_ROUNDING) | (not misleads), self._ask("log_evidence")
            )
        if rounding > MOST_ROUNDING:
            problem = (
                "In float32 the log evidence of so many counts is rounded by about "
                f"{rounding:.0f}, which spoils a posterior for the parameters. Use 64 bits: "
                f"{checks.USE_FLOAT64}."
            )
            if misleads:
                raise ArithmeticError(problem)
            warn(problem)
        return self._ask("log_evidence")

    def expected_new(self, m: ArrayLike) -> Array:
        """The mean number of new traits or clusters in m more observations. m broadcasts. Clusters
        need a gamma, stable or Pitman-Yor process; for a gamma with a discount, m <= 100,000."""
        m = checks.at_least_zero("m", m)
        return self._ask("expected_new", m, static=(self._model.room_for(m),))

    def new_interval(
        self, m: ArrayLike, probability: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        """(low, high) for the number of new traits or clusters in m more observations, if the
        process is the true one. m broadcasts, and nothing may be traced. Clusters need a gamma,
        stable or Pitman-Yor process, and m <= 100,000."""
        m = checks.at_least_zero("m", m)
        ends = checks.interval_ends(probability)
        checks.concrete("m, with the posterior,", (m, self), "quantiles are found on the host")
        room = self._model.room_for_quantiles(m)
        with eagerly():
            low, high = self._model.new_quantiles(lambda x: self._ask(x, m, static=(room,)), ends)
        return low, high

    def miss_probability(self, level: ArrayLike) -> Array:
        """The chance, given the data, that an atom which they use is not among the `level` largest.
        `level` broadcasts.

        It judges a plain cut, such as `Exchangeable`. It is not the error of `Compensated`, whose
        slots stand in for the atoms below them: for that, see `truncation_error`."""
        return self._ask("miss_probability", checks.at_least_zero("level", level))

    def choose_level(self, tolerance: float, *, max_level: int = MAX_LEVEL) -> int:
        """The smallest level whose `miss_probability` is at most `tolerance`, for a plain cut."""
        checks.concrete("The posterior", self, "a level sets the size of an array")
        tolerance = checks.tolerance(tolerance)
        max_level = checks.whole("max_level", max_level, least=1)

        def chance(level: int) -> float:
            return float(np.max(self.miss_probability(level)))

        with eagerly():
            level = first_success(
                lambda level: math.log(max(chance(level), 1e-300) / tolerance), max_level
            )
            if level is None:
                raise OutOfReach(self, tolerance, max_level, chance(max_level))
        return level

    def sample(self, key: Array, level: int, shape: int | Shape = ()) -> Atoms:
        """A slot for each given trait, in order and at level 0, and then the `level` largest unseen
        atoms. For `Categorical` they are shares of the whole measure, and sum to under 1."""
        key = checks.random_key(key)
        level = checks.whole("level", level)
        shape = checks.shape_of("shape", shape)
        size = (*shape, *batch_shape(self._model), len(self._counts.group) + level)
        checks.allocatable(size, "Lower shape or level, or draw in several calls.")
        atoms = _sample(key, self._model, self._counts, level, shape)
        self._checked("A draw", atoms.log_weights)
        return atoms

    def __repr__(self) -> str:
        counts, process = self._counts, self._model.process  # type: ignore[attr-defined]
        if checks.is_traced(counts):
            return f"Posterior({process!r})"
        return f"Posterior({process!r}, {np.sum(counts.repeats):,.0f} seen, n={counts.n:,g})"


def posterior(
    process: Process | PitmanYor, likelihood: Likelihood, counts: Any, n: ArrayLike | None = None
) -> Posterior:
    """The process given data: in closed form if the pair is conjugate, and else by quadrature.

    Args:
        process: A process, or `PitmanYor`.
        likelihood: The likelihood.
        counts: An (n, traits) matrix, or each trait's total; for `Categorical`, the clusters'
            sizes. A list, an array, a pandas object or a `Counter`. Traits with no count are
            ignored, so padding works. Equal counts share their work unless they are traced.
        n: The number of observations, which totals need.

    Example:
        >>> seen = crm.posterior(crm.PitmanYor(2, 0.25), crm.Categorical(), [12, 5, 2, 1])
        >>> print(f"{seen.log_evidence:.2f} {seen.expected_new(50):.2f}")
        -22.94 4.19
    """
    process = as_prior(process)
    likelihood = as_likelihood(likelihood)
    problem = (
        only_categorical(likelihood)
        if isinstance(process, PitmanYor)
        else mismatch(likelihood, process._upper)
    )
    if problem:
        raise ValueError(problem)
    normalized = isinstance(likelihood, Categorical)
    model = clusters_of(process) if normalized else Traits(cast(Process, process), likelihood)
    with broadcasting():
        return Posterior(model, read_counts(counts, n, likelihood))
