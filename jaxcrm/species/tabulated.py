"""Poisson counts under rate measures that are given by their values on one grid.

It serves thousands of densities at once, in NumPy, where `posterior` would integrate each on its
own. They need not be those of a process: a measure may have finitely many atoms. x is the log of a
rate θ, in expected counts over the whole sample, and a density is θν(θ) at each x, on the last
axis.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import betainc, gammainc

from ..for_fits import Process, Sizes
from ..numerics.precision import real

# The steps resolve counts up to a few hundred, and then widen to reach the tails of a power law.
_PLACES = np.linspace(-1, 1, 200)
X = 2.2 + 5.6 * _PLACES + np.where(_PLACES < 0, 70, 25) * _PLACES**7
STEPS, RATES = np.gradient(X), np.exp(X)
# The grid's rates stand for all the unseen atoms up to this many times the observed size.
FURTHEST = 1e15


def log_density_of(process: Process, log_unit: Array | float) -> Array:
    """A process's log density on the grid, for weights that are exp(log_unit) times θ. A chance is
    taken by its hazard."""
    x, log_slope = Sizes(process).coordinate(real(X) + log_unit)
    valid = jnp.all(jnp.array([True, *(condition.holds for condition in process._conditions())]))
    return jnp.where(valid, process._log_rate(x) + log_slope, jnp.nan)


def class_chances(least: np.ndarray, units: int | None) -> np.ndarray:
    """By class and node: its product with a density is each class's mean number of traits.

    A class has the counts from its `least` up to the next one's. With `units`, a count is of the
    units that have the trait, which is absent from them all with the chance exp(-θ).
    """
    if units is None:
        tails = gammainc(least[:, None], RATES)
    else:
        least = least[units >= least, None]
        tails = betainc(least, units - least + 1, -np.expm1(-RATES / units))
    return -np.diff(tails, axis=0, append=0).clip(None, 0) * STEPS


def unseen_atoms(densities: np.ndarray) -> np.ndarray:
    """The mean number of unseen atoms at each node. They are the same measure, tilted."""
    return densities * STEPS * np.exp(-RATES)


def expected_new(
    unseen: np.ndarray, more: np.ndarray, after: np.ndarray | float = 0.0
) -> np.ndarray:
    """The new traits in `more` times the sample, which follow `after` times it. The axes of
    `unseen` come last."""
    more = np.asarray(more)[..., None]
    after = np.asarray(after)[..., None]
    return (np.exp(-after * RATES) * -np.expm1(-more * RATES)) @ unseen.T
