"""What every process can do from its density alone."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..arguments.batching import batch_shape, over_batch
from ..arguments.checks import at_least_zero, instance, numbers
from ..arguments.conditions import Checked, Condition, is_valid, require
from ..backend.compiling import (
    compiled_by_size,
)
from ..likelihoods import Bernoulli, Likelihood, Poisson
from ..numerics import cumulative
from ..numerics.cumulative import Function
from ..numerics.interpolation import tabulate
from ..numerics.inversion import Curve, Prepare, invert, tail_curve
from ..numerics.precision import nan_unless, real, tiny
from ..numerics.special import log_hit, safe_exp
from . import coordinate

T = TypeVar("T")


class Process(Checked):
    """A completely random measure, given by its rate measure ν on the weights θ.

    Parameters may be arrays, which broadcast against each other and against a method's argument.
    """

    def log_density(self, log_weight: ArrayLike) -> Array:
        """log ν(θ), given log θ."""
        return _elementwise(_log_density, self, numbers("log_weight", log_weight))

    def tail(self, weight: ArrayLike) -> Array:
        """ν[weight, ∞): the expected number of atoms at least this heavy."""
        return _elementwise(_tail, self, at_least_zero("weight", weight, finite=False))

    def inverse_tail(self, u: ArrayLike) -> Array:
        """The weight whose tail is `u`. Use `sample` for log-weights, which never underflow."""
        return _elementwise(_inverse_tail, self, at_least_zero("u", u, finite=False))

    def laplace_exponent(self, t: ArrayLike) -> Array:
        """ψ(t) = ∫ (1 - exp(-t θ)) ν(dθ), so that E exp(-t · total mass) = exp(-ψ(t))."""
        return _elementwise(_laplace_exponent, self, at_least_zero("t", t, finite=False))

    # The rest follows from `_log_rate`, and a process overrides what it has in closed form. It sees
    # scalar parameters, and works in the coordinate x of `coordinate.py`.

    @abc.abstractmethod
    def _log_rate(self, x: Array) -> Array:
        """The log density of ν in x."""

    @property
    def _upper(self) -> float:
        return math.inf

    def _knee(self) -> Array:
        """The x at which the density bends away from its small-weight power law."""
        return real(0.0)

    def _edges(self) -> Array:
        return lax.stop_gradient(self._knee()) + real(cumulative.OFFSETS)

    def _log_weight(self, x: Array) -> Array:
        return coordinate.to_log_weight(x, self._upper)

    def _coordinate(self, log_weight: Array) -> Array:
        return coordinate.from_log_weight(log_weight, self._upper)

    def _edges_with(self, log_weight: Array) -> Array:
        """Panel edges for ν times a factor that bends at this weight."""
        return cumulative.with_knee(self._edges(), log_weight - _log_finite(self._upper))

    def _log_intensity(self, log_weight: Array) -> Array:
        """log(θ ν(θ)), the density of ν in log θ."""
        x = self._coordinate(log_weight)
        return self._log_rate(x) - coordinate.log_stretch(x, self._upper)

    def _log_intensity_sum(self, log_shares: Array) -> Function:
        """s ↦ Σ_k log intensity at log_shares[k] + s. Some processes can do the sum only once."""
        return lambda s: jnp.sum(self._log_intensity(s[..., None] + log_shares), axis=-1)

    def _closed_tail(self) -> Function | None:
        """`_log_tail`, if it needs no quadrature."""
        return None

    def _log_tail(self) -> Function:
        return self._closed_tail() or cumulative.Tails(self._log_rate, self._edges()).above

    def _curve(self) -> Curve:
        return tail_curve(self._log_rate, self._edges(), self._knee(), self._closed_tail())

    def _by_shape(self, function: Callable[["Process"], T]) -> T:
        """`function(self)`. A process of several shapes computes only the one that applies."""
        return function(self)

    def _invert(self, log_u: Array) -> Array:
        """The x whose tail is u."""
        return invert(type(self)._curve, self, log_u)

    def _prepared_inverse(self, prepare: Prepare) -> Function:
        """`_invert`, for many calls."""
        return prepare(self._invert, self._curve)

    def _tilted_curve(self, log_t: Array) -> Curve:
        """The tail of exp(-t θ) ν."""

        def log_rate(x: Array) -> Array:
            return self._log_rate(x) - safe_exp(log_t + self._log_weight(x))

        return tail_curve(log_rate, self._edges_with(-log_t), self._knee())

    def _log_laplace(self, log_t: Array, slope: bool = False) -> Array:
        """log ψ(t), or with `slope` log(t ψ'(t))."""

        def one(log_t: Array) -> Array:
            def log_f(x: Array) -> Array:
                return self._log_rate(x) + log_laplace_factor(log_t + self._log_weight(x), slope)

            return cumulative.log_total(log_f, self._edges_with(-log_t))

        return jnp.vectorize(one)(log_t)

    def _laplace_table(self, slope: bool = False) -> Function:
        """`_log_laplace`, made cheap enough for the inside of a double integral."""
        return tabulate(
            lambda log_t: self._log_laplace(log_t, slope), -self._log_weight(self._knee())
        )

    def _log_hazard(self, likelihood: Likelihood, x: Array) -> Array:
        """log(-log π), where π is the chance that one observation does not use an atom at x."""
        if self._upper == 1:
            return likelihood._log_hazard_at_logit(x)
        return likelihood._log_hazard(self._log_weight(x))

    def _partner(self) -> Likelihood:
        return Bernoulli() if self._upper == 1 else Poisson()


def log_laplace_factor(log_z: Array, slope: bool) -> Array:
    """log(1 - exp(-z)), or with `slope` log(z exp(-z))."""
    return log_z - safe_exp(log_z) if slope else log_hit(log_z)


def discount_range(discount: Any) -> Condition:
    return require("discount", discount, (discount >= 0) & (discount < 1), "in [0, 1)")


def above_minus_discount(concentration: Any, discount: Any) -> Condition:
    holds = (concentration > -discount) & (concentration < np.inf)
    return require("concentration", concentration, holds, "finite and above -discount")


def no_discount(discount: Any) -> Condition:
    return require("discount", discount, discount == 0, "0 for θ ν(θ) to be bounded near 0")


def as_process(name: str, value: object) -> Process:
    return instance(name, value, Process, "a process such as GammaProcess(1, 1)")


def _log_finite(upper: float) -> float:
    return 0.0 if upper == math.inf else math.log(upper)


@functools.partial(compiled_by_size, static=(0,))
def _elementwise(function: Callable[[Process, Array], Array], process: Process, x: Array) -> Array:
    def checked(process: Process, x: Array) -> Array:
        return nan_unless(is_valid(process), function(process, x))

    return over_batch(checked, process, x) if batch_shape(process) else checked(process, x)


def _between(
    function: Function, argument: Array, end: float, at_zero: float, at_end: float
) -> Array:
    """`function(log argument)` inside (0, end), with its limits at and beyond the ends."""
    zero = (argument >= 0) & (argument < tiny())  # XLA takes the log of a subnormal to be -inf
    inside = (argument >= tiny()) & (argument < end)
    value = function(jnp.log(jnp.where(inside, argument, min(end, 2.0) / 2)))
    outside = jnp.where(zero, at_zero, jnp.where(argument >= end, at_end, np.nan))
    return jnp.where(inside, value, outside)


def _log_density(process: Process, log_weight: Array) -> Array:
    beyond = log_weight > math.log(process._upper)
    return jnp.where(beyond, -jnp.inf, process._log_intensity(log_weight) - log_weight)


def _tail(process: Process, weight: Array) -> Array:
    def tail(log_weight: Array) -> Array:
        return jnp.exp(process._log_tail()(process._coordinate(log_weight)))

    return _between(tail, weight, process._upper, math.inf, 0.0)


def _inverse_tail(process: Process, u: Array) -> Array:
    def weight(log_u: Array) -> Array:
        return jnp.exp(process._log_weight(process._invert(log_u)))

    return _between(weight, u, math.inf, process._upper, 0.0)


def _laplace_exponent(process: Process, t: Array) -> Array:
    return _between(lambda log_t: jnp.exp(process._log_laplace(log_t)), t, math.inf, 0.0, math.inf)
