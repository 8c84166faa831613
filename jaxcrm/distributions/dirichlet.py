"""The Dirichlet process by stick-breaking."""

import functools
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma, polygamma
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from ..backend.blocks import draw_rows
from ..backend.compiling import compiled
from ..backend.elementary import log1mexp
from ..backend.precision import nan_unless, real
from ..backend.sums import cumsum, suffix_log_sums
from ..bounds.exact import truncation_error
from ..bounds.hyperprior import Hyperprior
from ..inputs import arguments
from ..inputs.checked import positive, positive_numbers
from ..likelihoods import Categorical
from ..numerics import variates
from ..numerics.variates import Shape
from ..planning.level import choose_level
from ..processes.gamma import GammaProcess
from ..representations.bondesson import Bondesson
from .base import static_argument
from .supports import LogWeights
from .truncated import LogWeightLaw, warn_of_ranks

SUPPORT = LogWeights(ranked=False, normalized=True, upper=1.0)


def _nan_if_invalid(concentration: Array) -> Array:
    return nan_unless(positive("concentration", concentration).holds, concentration)


@functools.partial(compiled, static=(2, 3))
def _sample(key: Array, concentration: Array, shape: Shape, level: int) -> Array:
    # One minus a Beta(1, α) variate is exp(-Exp(1) / α), so no beta draw is needed.
    scales = 1 / _nan_if_invalid(concentration)[..., None]

    def draw(key: Array, rows: int) -> Array:
        # One spare break keeps the arrays at their final width; the last entry does not use it.
        rates = variates.exponential(key, (rows, *concentration.shape, level)) * scales
        before = cumsum(rates, exclusive=True)
        return jnp.where(jnp.arange(level) < level - 1, log1mexp(-rates), 0.0) - before

    return draw_rows(draw, key, shape, concentration.size * level)


@compiled
def _log_prob(concentration: Array, value: Array) -> Array:
    concentration, breaks = _nan_if_invalid(concentration), value.shape[-1] - 1
    log_fractions = jnp.sum((value - suffix_log_sums(value))[..., :-1], axis=-1)
    density = breaks * jnp.log(concentration) + (concentration - 1) * value[..., -1] + log_fractions
    return jnp.where(SUPPORT(value), density, -jnp.inf)


def _series(concentration: ArrayLike) -> Bondesson:
    return Bondesson(GammaProcess(concentration, 1.0))


class DirichletProcess(LogWeightLaw):
    """The log-weights of a Dirichlet process, in stick-breaking order.

    The last of the `level` entries takes what is left of the stick, so the error is that of the
    Bondesson series at `level - 1`. `log_prob` is the density of all the entries but the last.

    Earlier slots are larger on average, and NUTS and SVI cannot move a cluster between slots, so
    inference on it warns once. For a mixture of separate groups, use
    `TruncatedNCRM(Exchangeable(GammaProcess(α, 1)), level)`.

    Args:
        concentration: α > 0. Each break takes a Beta(1, α) share of the rest.
        level: The number of entries.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"concentration": constraints.positive}
    reparametrized_params: ClassVar[list[str]] = ["concentration"]
    pytree_aux_fields = ("level",)
    support = SUPPORT
    _as_an_argument = (
        "For a Dirichlet process of concentration a, pass Bondesson(GammaProcess(a, 1)) with "
        "Categorical(). Or call DirichletProcess.from_tolerance(a, n, tolerance), where a may be a "
        "prior, and the result's own sample(key) and truncation_error(n)."
    )

    def __init__(
        self, concentration: ArrayLike, level: int, *, validate_args: bool | None = None
    ) -> None:
        self.concentration = positive_numbers("concentration", concentration)
        self.level = arguments.whole("level", level, least=1)
        super().__init__(self.concentration.shape, (self.level,), validate_args)

    @classmethod
    def infer_shapes(cls, concentration: Shape, level: int) -> tuple[Shape, Shape]:
        return tuple(concentration), (static_argument("level", level, int),)

    @classmethod
    def from_tolerance(
        cls, concentration: ArrayLike | Distribution, n: int, tolerance: float
    ) -> Self:
        """The fewest entries that keep the error for n observations within `tolerance`. Given a
        NumPyro prior, it has the prior's mean, and the level that the whole prior needs."""
        subject: Bondesson | Hyperprior
        if isinstance(concentration, Distribution):
            subject = Hyperprior(_series, concentration=concentration)
            with arguments.concrete_if_possible(concentration):
                concentration = concentration.mean
            if not arguments.is_traced(concentration) and not np.isfinite(concentration):
                raise ValueError(
                    f"concentration has a prior whose mean is {concentration}. For its level, add "
                    "1 to choose_level(Hyperprior(lambda a: Bondesson(GammaProcess(a, 1)), "
                    "a=prior), Categorical(), n, tolerance)."
                )
        else:
            subject = _series(positive_numbers("concentration", concentration))
        return cls(concentration, choose_level(subject, Categorical(), n, tolerance) + 1)

    def truncation_error(self, n: ArrayLike) -> Array:
        """The bound on the total-variation error for n observations."""
        return truncation_error(_series(self.concentration), Categorical(), n, self.level - 1)

    def _sample(self, key: Array, shape: Shape) -> Array:
        arguments.allocatable(self.shape(shape), "Lower sample_shape or level.")
        return _sample(key, self.concentration, shape, self.level)

    def _log_prob(self, value: Array) -> Array:
        warn_of_ranks(
            "DirichletProcess gives weights that are ranked on average",
            "For separate groups, use TruncatedNCRM(Exchangeable(PitmanYor(concentration)), level)",
        )
        return _log_prob(self.concentration, value)

    def _moments(self) -> tuple[Array, Array]:
        # Entry k is the log of a Beta(1, α) share, unless it is the last, less k Exp(α) variates.
        a, k = real(self.concentration)[..., None], jnp.arange(self.level)
        breaks = k < self.level - 1
        mean = breaks * (digamma(1.0) - digamma(1 + a)) - k / a
        return mean, breaks * (polygamma(1, 1.0) - polygamma(1, 1 + a)) + k / a**2
