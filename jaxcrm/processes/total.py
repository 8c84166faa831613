"""The density of a process's total mass, from its rate measure alone.

It is the Fourier series of the tilted density, whose terms are exp(-ψ) at complex arguments. The
result does not depend on the tilt, the period or the nodes, so those carry no derivative.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import erfc

from ..numerics.cumulative import SlowTails
from ..numerics.elementary import expm1, log_sigmoid
from ..numerics.precision import real, tiny
from ..numerics.rules import gauss_legendre
from ..numerics.special import log_sum, safe_exp
from ..numerics.sums import cumsum
from .base import Process
from .coordinate import from_log_weight

# Panel edges, as logs of shares of the heaviest atom: geometric, and then even, so that none holds
# more than two cycles of the series' last term. Under a limit on the weights, more crowd toward it.
_EDGES = np.append(np.linspace(-20, -math.log(24), 13)[:-1], np.log(np.arange(1, 25) / 24))
_CROWDED = np.append(_EDGES[:-1], np.log1p(-(4.0 ** -np.arange(1, 9)) / 24))

# The series has these terms, which fade out smoothly. The second way blurs, but is never negative.
_TERMS = np.arange(1, 65)
_SHARP, _BLURRED = erfc((_TERMS - 32) / 8) / 2, np.exp(-((_TERMS / 16) ** 2))
# A further tilt damps each later period by exp(-DAMPING), and magnifies rounding by its root.
DAMPING = 10.0
# A sum of small atoms does not fall so many standard deviations below its mean.
DEVIATIONS = 6.0
# This many bring a tilt to the rounding of float32.
HALVINGS = 25


class _AtomGrid(NamedTuple):
    """A quadrature rule for ν up to some weight, in units of that weight, smallest first."""

    log_sizes: Array
    log_counts: Array
    heavier: Array  # the mean number of atoms beyond it

    def log_moments(self, tilt: Array, power: int) -> Array:
        return self.log_counts + power * self.log_sizes - tilt * jnp.exp(self.log_sizes)

    def tilt_for(self, log_mean: Array, least: float) -> Array:
        """The least t at which the mean total of exp(-tθ) ν is at most exp(log_mean).

        It bisects in asinh t. Under an exponential tail the mean soars just past the root, which
        defeats Newton's method.
        """

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            high, width = bracket[0], bracket[1] / 2
            fits = log_sum(self.log_moments(jnp.sinh(high - width), 1)) <= log_mean
            return jnp.where(fits, high - width, high), width

        high = real(-_EDGES[0])  # the nodes resolve no more
        return jnp.sinh(lax.fori_loop(0, HALVINGS, halve, (high, high - least))[0])


def _rule(edges: Array) -> tuple[Array, Array]:
    nodes, weights = gauss_legendre(8)
    widths = jnp.diff(edges)[:, None]
    return (edges[:-1, None] + widths * nodes).ravel(), jnp.log(widths * weights).ravel()


def _atoms_up_to(process: Process, log_top: Array) -> _AtomGrid:
    if (upper := process._upper) == math.inf:
        log_sizes, log_weights = _rule(real(_EDGES))
        x = log_top + log_sizes
        first = log_top + _EDGES[0]
        last = log_top
        lowest, at_limit = real(_EDGES[0]), jnp.bool_(False)
    else:
        room = math.log(upper) - log_top
        edges = from_log_weight(jnp.minimum(-room, 0.0) + real(_CROWDED), 1.0)
        (x, log_weights) = _rule(edges)
        first = edges[0]
        last = edges[-1]
        log_sizes = log_sigmoid(x) + room
        lowest = log_sigmoid(first) + room
        at_limit = room <= 0
    # The atoms below the first edge count by their mass, and those at a limit by their number.
    masses = SlowTails(lambda x: process._log_rate(x) + process._log_weight(x), process._edges())
    log_dust = masses.below(first) - (log_top + lowest)
    log_tail = process._log_tail()(last)
    return _AtomGrid(
        jnp.hstack([lowest, log_sizes, log_sizes[-1]]),
        jnp.hstack(
            [log_dust, process._log_rate(x) + log_weights, jnp.where(at_limit, log_tail, -jnp.inf)]
        ),
        jnp.where(at_limit, 0.0, safe_exp(log_tail)),
    )


def _log_span(process: Process, log_total: Array) -> Array:
    """The log of how far the total is above the least that it could well be, as a share of it."""
    atoms = _atoms_up_to(process, log_total + math.log(2))
    tilt = atoms.tilt_for(real(-math.log(2)), least=0.0)
    mean, variance = (cumsum(safe_exp(atoms.log_moments(tilt, power))) for power in (1, 2))
    least = 2 * jnp.max(mean - DEVIATIONS * jnp.sqrt(variance), initial=0.0)
    return jnp.log(jnp.maximum(1 - least, 1e-4))


def log_total_density(process: Process, log_total: Array) -> Array:
    """The log density of the log of the total mass."""
    # The period is twice the span. An atom above the span cannot be there, so those well above it
    # are only counted. The unit is the heaviest atom that is kept.
    fixed, log_fixed = lax.stop_gradient((process, log_total))
    log_unit = log_fixed + _log_span(fixed, log_fixed) + math.log(1.25)
    period = 2 / 1.25
    atoms = _atoms_up_to(process, log_unit)
    total = jnp.exp(log_total - log_unit)
    tilt = lax.stop_gradient(atoms).tilt_for(log_fixed - log_unit, _EDGES[0]) + DAMPING / period

    sizes = jnp.exp(atoms.log_sizes)
    tilted = safe_exp(atoms.log_moments(tilt, 0))
    counts = safe_exp(atoms.log_counts)
    exponents = -tilt * sizes
    gains = jnp.where(exponents < 1, counts * expm1(jnp.minimum(exponents, 1.0)), tilted - counts)
    log_untilt = tilt * total + jnp.sum(gains) - atoms.heavier

    frequencies = real(2 * math.pi * _TERMS / period)
    angles = frequencies[:, None] * sizes
    decays = jnp.sum(2 * jnp.sin(angles / 2) ** 2 * tilted, axis=-1)
    terms = jnp.exp(-decays) * jnp.cos(frequencies * total - jnp.sum(jnp.sin(angles) * tilted, -1))
    sharp, blurred = (1 + 2 * jnp.sum(real(fade) * terms) for fade in (_SHARP, _BLURRED))
    # Next to a spike in the density the sharp series swings, and can fall below 0.
    series = jnp.maximum(jnp.maximum(sharp, blurred / 2), tiny() ** 0.25)
    return log_untilt + jnp.log(series * total / period)
