"""Unbiased draws whose mean is the plain bound, or the chance of a miss. All are in log space."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics.averages import Draws
from ..numerics.cumulative import Function
from ..numerics.importance import Histogram, broad, fitted
from ..numerics.interpolation import Surrogate
from ..numerics.precision import real
from ..numerics.quadrature import Axis, Shifted, integrate
from ..numerics.special import log_hit
from ..representations.dropped import KNEE_WIDTH, Dropped, Mixture, Probe, Slice
from .question import Question

# For an integral inside each draw. The tolerance is on a cautious estimate, and the error is about
# its square.
ROUGH_RULE = functools.partial(integrate, tolerance=1e-4)


def _parts(question: Question) -> tuple[Dropped, Probe]:
    subject, likelihood, n, level = question
    return subject._dropped_pathwise(level), subject._probe(likelihood, jnp.where(n == 0, 1.0, n))


def _log_mass(part: Slice, probe: Probe) -> Array:
    """The log integral over a slice, well enough to shape a proposal."""
    log_f = part.integrand(probe)

    def defined(y: Array) -> Array:
        return jnp.nan_to_num(log_f(y), nan=-jnp.inf, neginf=-jnp.inf)

    return Shifted(real(0.5), nodes=32)(defined, part.axis()).log_value


def _time_integrand(dropped: Mixture, probe: Probe, response: Function) -> Function:
    """A rough version of the bound's integrand in log T, to shape a proposal. Small bounds come
    from times far earlier than the typical ones."""

    def log_f(log_time: Array) -> Array:
        return dropped.log_density(log_time) + response(_log_mass(dropped.given(log_time), probe))

    return jax.vmap(log_f)


def _fit_weight(dropped: Mixture, probe: Probe, times: Histogram) -> Histogram:
    """One proposal for the weight that suits early, middling and late times."""
    log_times = times.quantile(real(np.array([0.04, 0.25, 0.5, 0.75, 0.96])))[0]
    log_masses = jax.vmap(lambda time: _log_mass(dropped.given(time), probe))(log_times)

    def log_f(y: Array) -> Array:
        each = jax.vmap(lambda time: dropped.given(time).integrand(probe)(y))(log_times)
        return jnp.nanmax(each - log_masses[:, None], axis=0)

    return fitted(log_f, Axis(0.0, KNEE_WIDTH))


def bound_draws(question: Question, tuned: bool) -> Draws:
    """Draws whose mean is the bound. Each picks the representation's random time and one dropped
    atom, and weighs that atom's use."""
    dropped, probe = _parts(question)
    pilot, pilot_probe = _parts(lax.stop_gradient(question))
    if isinstance(dropped, Slice):
        assert isinstance(pilot, Slice)
        axis = pilot.axis()
        weights = fitted(pilot.integrand(pilot_probe), axis) if tuned else broad(axis)

        def draw_slice(key: Array, count: int) -> Array:
            y, log_proposal = weights.sample(key, (count,))
            return dropped.integrand(probe)(y) - log_proposal

        return draw_slice

    assert isinstance(pilot, Mixture)
    times = (
        fitted(_time_integrand(pilot, pilot_probe, lambda x: x), pilot.axis)
        if tuned
        else broad(pilot.axis)
    )
    weights = _fit_weight(pilot, pilot_probe, times) if tuned else broad(Axis(0.0, KNEE_WIDTH))

    def draw(key: Array, count: int) -> Array:
        time_key, weight_key = jax.random.split(key)
        log_time, log_time_proposal = times.sample(time_key, (count,))
        y, log_proposal = weights.sample(weight_key, (count,))
        value = jax.vmap(lambda time, y: dropped.given(time).integrand(probe)(y))(log_time, y)
        return value + dropped.log_density(log_time) - log_time_proposal - log_proposal

    return draw


def miss_draws(question: Question, tuned: bool) -> Draws:
    """Draws whose mean is the chance of a miss. Given a series' last arrival, the dropped atoms
    that the data use are a Poisson number."""
    dropped, probe = _parts(question)
    if not (isinstance(dropped, Mixture) and dropped.shared):
        log_chance = log_hit(dropped.integrate(probe, integrate if tuned else ROUGH_RULE).log_value)
        return lambda key, count: jnp.full(count, log_chance)

    @jax.vmap
    def log_chance_at(log_time: Array) -> Array:
        return log_hit(dropped.given(log_time).integrate(probe, ROUGH_RULE).log_value)

    pilot, pilot_probe = _parts(lax.stop_gradient(question))
    assert isinstance(pilot, Mixture)
    log_chances: Function = log_chance_at
    if tuned:  # the draws share one table, in place of an integral for each
        rough = _time_integrand(pilot, pilot_probe, log_hit)
        times = fitted(rough, pilot.axis)
        log_chances = Surrogate(log_chance_at, rough, pilot.axis)
    else:
        times = broad(pilot.axis)

    def draw(key: Array, count: int) -> Array:
        log_time, log_proposal = times.sample(key, (count,))
        return log_chances(log_time) + dropped.log_density(log_time) - log_proposal

    return draw
