"""The Dirichlet process by stick-breaking."""

import functools
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from .. import _arguments as arguments
from .._checked import positive, positive_numbers
from ..bounds.exact import truncation_error
from ..likelihoods import Categorical
from ..numerics import variates
from ..numerics.elementary import log1mexp
from ..numerics.fusion import BLOCK, in_blocks, staged
from ..numerics.precision import nan_unless
from ..numerics.special import suffix_log_sums
from ..numerics.variates import Shape
from ..planning.level import choose_level
from ..processes.gamma import GammaProcess
from ..representations.bondesson import Bondesson
from .supports import LogWeights
from .truncated import event_value

SUPPORT = LogWeights(ranked=False, normalized=True, upper=1.0)


def _nan_if_invalid(concentration: Array) -> Array:
    return nan_unless(positive("concentration", concentration).holds, concentration)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _sample(key: Array, concentration: Array, shape: Shape, level: int) -> Array:
    # One minus a Beta(1, α) variate is exp(-Exp(1) / α), so no beta draw is needed.
    scales = 1 / _nan_if_invalid(concentration)[..., None]

    def draw(key: Array, rows: int) -> Array:
        # One spare break keeps the arrays at their final width; the last entry does not use it.
        rates = variates.exponential(key, (rows, *concentration.shape, level)) * scales
        before = staged(functools.partial(variates.cumsum, exclusive=True), rates)
        return jnp.where(jnp.arange(level) < level - 1, log1mexp(-rates), 0.0) - before

    width = max(concentration.size * level, 1)
    return in_blocks(draw, key, math.prod(shape), BLOCK // width).reshape(
        *shape, *concentration.shape, level
    )


@jax.jit
def _log_prob(concentration: Array, value: Array) -> Array:
    concentration, breaks = _nan_if_invalid(concentration), value.shape[-1] - 1
    log_fractions = jnp.sum((value - suffix_log_sums(value))[..., :-1], axis=-1)
    density = breaks * jnp.log(concentration) + (concentration - 1) * value[..., -1] + log_fractions
    return jnp.where(SUPPORT(value), density, -jnp.inf)


class DirichletProcess(Distribution):
    """The log-weights of a Dirichlet process, in stick-breaking order.

    The last of the `level` entries takes what is left of the stick, so the error is that of the
    Bondesson series at `level - 1`. `log_prob` is the density of all the entries but the last.

    Args:
        concentration: α > 0. Each break takes a Beta(1, α) share of the rest.
        level: The number of entries.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"concentration": constraints.positive}
    reparametrized_params: ClassVar[list[str]] = ["concentration"]
    pytree_aux_fields = ("level",)
    support = SUPPORT

    def __init__(
        self, concentration: ArrayLike, level: int, *, validate_args: bool | None = None
    ) -> None:
        self.concentration = positive_numbers("concentration", concentration)
        self.level = arguments.whole("level", level, least=1)
        super().__init__(self.concentration.shape, (self.level,), validate_args=validate_args)

    @classmethod
    def from_tolerance(cls, concentration: ArrayLike, n: int, tolerance: float) -> Self:
        """The fewest entries that keep the error for n observations within `tolerance`."""
        series = Bondesson(GammaProcess(positive_numbers("concentration", concentration), 1.0))
        return cls(concentration, choose_level(series, Categorical(), n, tolerance) + 1)

    def truncation_error(self, n: ArrayLike) -> Array:
        """The bound on the total-variation error for n observations."""
        series = Bondesson(GammaProcess(self.concentration, 1.0))
        return truncation_error(series, Categorical(), n, self.level - 1)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        shape = arguments.shape_of("sample_shape", sample_shape)
        arguments.allocatable(self.shape(shape), "Lower sample_shape or level.")
        return _sample(arguments.random_key(key), self.concentration, shape, self.level)

    def log_prob(self, value: ArrayLike) -> Array:
        return _log_prob(self.concentration, event_value(value, self.event_shape))
