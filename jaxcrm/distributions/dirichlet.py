"""The Dirichlet process: its largest weights in random order, or its sticks."""

import functools
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma, polygamma
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from ..arguments import checks
from ..arguments.conditions import positive, positive_numbers
from ..backend.blocks import draw_rows
from ..backend.compiling import compiled
from ..bounds.exact import truncation_error
from ..bounds.hyperprior import Hyperprior
from ..likelihoods import Categorical
from ..numerics import variates
from ..numerics.elementary import log1mexp
from ..numerics.precision import nan_unless, real
from ..numerics.sums import cumsum, suffix_log_sums
from ..numerics.variates import Shape
from ..planning.level import choose_level
from ..processes.gamma import GammaProcess
from ..representations.base import Representation
from ..representations.bondesson import Bondesson
from ..representations.exchangeable import Exchangeable
from .base import static_argument
from .supports import LogWeights
from .truncated import LogWeightLaw, TruncatedNCRM

STICKS = LogWeights(ranked=False, normalized=True, upper=1.0)


def _nan_if_invalid(concentration: Array) -> Array:
    return nan_unless(positive("concentration", concentration).holds, concentration)


def broken_stick(rates: Array) -> Array:
    """The log pieces, if each break leaves exp(-rate) of the rest. The last piece is that rest."""
    level = rates.shape[-1]
    before = cumsum(rates, exclusive=True)
    return jnp.where(jnp.arange(level) < level - 1, log1mexp(-rates), 0.0) - before


@functools.partial(compiled, static=(2, 3))
def _sample(key: Array, concentration: Array, shape: Shape, level: int) -> Array:
    # One minus a Beta(1, α) variate is exp(-Exp(1) / α), so no beta draw is needed.
    scales = 1 / _nan_if_invalid(concentration)[..., None]

    def draw(key: Array, rows: int) -> Array:
        # One spare break keeps the arrays at their final width; the last entry does not use it.
        rates = variates.exponential(key, (rows, *concentration.shape, level)) * scales
        return broken_stick(rates)

    return draw_rows(draw, key, shape, concentration.size * level)


@compiled
def _log_prob(concentration: Array, value: Array) -> Array:
    concentration = _nan_if_invalid(concentration)
    breaks = value.shape[-1] - 1
    log_fractions = jnp.sum((value - suffix_log_sums(value))[..., :-1], axis=-1)
    density = breaks * jnp.log(concentration) + (concentration - 1) * value[..., -1] + log_fractions
    return jnp.where(STICKS(value), density, -jnp.inf)


def _largest(concentration: ArrayLike) -> Representation:
    return Exchangeable(GammaProcess(concentration, 1.0))


def _broken(concentration: ArrayLike) -> Representation:
    return Bondesson(GammaProcess(concentration, 1.0))


_SERIES = {False: _largest, True: _broken}  # by whether there are sticks


class DirichletProcess(LogWeightLaw):
    """The log-weights of a Dirichlet process, which sum to 1.

    They are those of `TruncatedNCRM(GammaProcess(concentration, 1), level)`: the largest, with the
    smallest of them last and the others in random order. `log_prob` is the density of all the
    entries but the last.

    Args:
        concentration: α > 0.
        level: The number of entries.
        sticks: Use the stick-breaking order. Each break takes a Beta(1, α) share of the rest, and
            the last entry takes what is left, so the error is that of the Bondesson series at
            `level - 1`. It is the cheapest to draw. But earlier slots are larger on average, and
            NUTS and SVI cannot move a cluster between slots, so separate groups get wrong shares.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"concentration": constraints.positive}
    reparametrized_params: ClassVar[list[str]] = ["concentration"]
    pytree_aux_fields = ("level", "sticks")
    _as_an_argument = (
        "For a Dirichlet process of concentration a, pass GammaProcess(a, 1) with Categorical(). "
        "Or call DirichletProcess.from_tolerance(a, n, tolerance), where a may be a prior, and the "
        "result's own sample(key) and truncation_error(n)."
    )

    def __init__(
        self,
        concentration: ArrayLike,
        level: int,
        sticks: bool = False,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.concentration = positive_numbers("concentration", concentration)
        self.level = checks.whole("level", level, least=1)
        self.sticks = checks.instance("sticks", sticks, bool, "True or False")
        super().__init__(self.concentration.shape, (self.level,), validate_args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"sticks": True} | state)  # a pickle that does not say is of sticks

    @classmethod
    def infer_shapes(
        cls, concentration: Shape, level: int, sticks: bool = False
    ) -> tuple[Shape, Shape]:
        return tuple(concentration), (static_argument("level", level, int),)

    @classmethod
    def from_tolerance(
        cls, concentration: ArrayLike | Distribution, n: int, tolerance: float, sticks: bool = False
    ) -> Self:
        """The fewest entries that keep the error for n observations within `tolerance`. Given a
        NumPyro prior, it has the prior's mean, and the level that the whole prior needs."""
        subject: Representation | Hyperprior
        if isinstance(concentration, Distribution):
            subject = Hyperprior(_SERIES[sticks], concentration=concentration)
            with checks.concrete_if_possible(concentration):
                concentration = concentration.mean
            if not checks.is_traced(concentration) and not np.isfinite(concentration):
                raise ValueError(
                    f"concentration has a prior whose mean is {concentration}. For its level, call "
                    "choose_level(Hyperprior(GammaProcess, mass=prior, rate=1), Categorical(), n, "
                    "tolerance), or leave the level to infer."
                )
        else:
            subject = _SERIES[sticks](positive_numbers("concentration", concentration))
        level = choose_level(subject, Categorical(), n, tolerance)
        return cls(concentration, level + 1 if sticks else max(level, 1), sticks)

    def truncation_error(self, n: ArrayLike) -> Array:
        """The bound on the total-variation error for n observations."""
        return truncation_error(self._series(), Categorical(), n, self.level - self.sticks)

    def _series(self) -> Representation:
        return _SERIES[self.sticks](self.concentration)

    def _truncation(self) -> TruncatedNCRM:
        """The same law as a `TruncatedNCRM`, with no sticks."""
        return TruncatedNCRM(GammaProcess(self.concentration, 1.0), self.level)

    @property
    def support(self) -> LogWeights:
        return STICKS if self.sticks else self._truncation().support

    def _sample(self, key: Array, shape: Shape) -> Array:
        if not self.sticks:
            return self._truncation()._sample(key, shape)
        checks.allocatable(self.shape(shape), "Lower sample_shape or level.")
        return _sample(key, self.concentration, shape, self.level)

    def _log_prob(self, value: Array) -> Array:
        if not self.sticks:
            return self._truncation()._log_prob(value)
        return _log_prob(self.concentration, value)

    def _moments(self) -> tuple[Array, Array]:
        if not self.sticks:
            return super()._moments()
        # Entry k is the log of a Beta(1, α) share, unless it is the last, less k Exp(α) variates.
        a = real(self.concentration)[..., None]
        k = jnp.arange(self.level)
        breaks = k < self.level - 1
        mean = breaks * (digamma(1.0) - digamma(1 + a)) - k / a
        return mean, breaks * (polygamma(1, 1.0) - polygamma(1, 1 + a)) + k / a**2
