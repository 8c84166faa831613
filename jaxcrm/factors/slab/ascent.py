"""One update of a fit of real cells. It draws nothing, and runs on NumPy's arrays or on JAX's.

Expectation propagation gives each row a normal law over all its factors. The entries have
independent normal laws, and the rest point values. `docs/formulas.md` has the objective.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...backend.compiling import (
    compiled_array_loop,
)
from ...numerics.matrices import positive_inverse
from .priors import ChanceDensity, posterior, refitted
from .state import LEAST_PRECISION, Factors

# A round takes this many updates, so that the host's work between rounds is a small part of it.
UPDATES = 4
# Alike factors would each make up for the same error. So a measurement, a rotation and the places
# of a prior take only these shares of their own best steps.
DAMPING, TURN, SHIFT, LONGEST_TURN = 0.7, 0.4, 0.4, 0.2
# What stands in for the prior has a precision from the first figure up to the second times that of
# the measurement. Where a row is torn between the spike and the slab it would be negative, and is
# the third figure times its size instead: else the updates of alike factors swing ever wider.
LEAST_SITE, MOST_SITE, TORN = 0.05, 1e3, 0.5
# The degrees of freedom of the entries' prior, which favours factors with few large entries.
FREEDOM = 4.0


class RealBlock(NamedTuple):
    """Rows with 0 in their gaps. `seen` is 1 in the other cells, and is one row if all are seen."""

    y: Any
    seen: Any
    is_row: Any


class SlabSetting(NamedTuple):
    """Which slots hold a factor, and which of those may turn; whether anything but the rows is
    learned; the share of a full step to take; and the least and the most noise."""

    active: Any
    free: Any
    learning: Any
    pace: Any
    least: Any
    most: Any


class Beliefs(NamedTuple):
    factors: Factors
    offset: Any
    noise: Any


class RowLaws(NamedTuple):
    """Each row's normal law, its residuals, the slopes of its cells' log density at the mean, its
    new measurements, and its log evidence."""

    mean: Any
    covariance: Any
    residuals: Any
    slopes: Any
    centre: Any
    precision: Any
    log_evidence: Any


def _rows(beliefs: Beliefs, block: RealBlock) -> RowLaws:
    (centre, precision, entries, variances, _, priors, _), offset, noise = beliefs
    xp = centre.__array_namespace__()
    (columns, size) = entries.shape
    weights = block.seen / noise
    start, variance = posterior(priors, centre, precision).moments(priors)
    sites = 1 / (variance + 1e-20) - precision
    sites = xp.clip(xp.maximum(sites, -TORN * sites), LEAST_SITE, MOST_SITE * (1 + precision))
    outer = entries[:, :, None] * entries[:, None] + xp.eye(size) * variances[:, None]
    gram = (weights @ outer.reshape(columns, size * size)).reshape(len(weights), size, size)
    covariance, log_determinant = positive_inverse(gram + xp.eye(size) * sites[:, None])

    def fitted(x: Any) -> tuple[Any, Any]:
        residuals = block.seen * (block.y - offset - x @ entries.T)
        return residuals, (residuals / noise) @ entries - (weights @ variances) * x

    pull = fitted(start)[1] + precision * (start - centre)
    mean = start + xp.einsum("ikl,il->ik", covariance, pull)
    (residuals, slopes) = fitted(mean)
    own = xp.diagonal(covariance, axis1=1, axis2=2)
    # The share of the precision that the cells give, by whichever formula does not cancel.
    share = 1 - sites * own
    share = xp.where(share > 0.5, share, xp.einsum("...kl,...kl->...k", covariance, gram))
    precision = xp.maximum(share / own, LEAST_PRECISION)
    centre = mean + slopes / precision
    cells = xp.sum(residuals**2 / noise + block.seen * xp.log(2 * np.pi * noise), axis=1)
    rest = xp.log(own) + (weights @ variances) * mean**2 - slopes**2 / precision
    uses = posterior(priors, centre, precision)
    # Until a row has settled, each use claims a gain from a move that the others would make too.
    moves = uses.moments(priors)[0] - mean
    twice = xp.sum((moves @ entries.T) ** 2 * weights, axis=1) - xp.sum(
        precision * moves**2, axis=1
    )
    log_evidence = xp.sum(uses.log_evidence - rest / 2, axis=1)
    log_evidence -= (cells + log_determinant + xp.maximum(twice, 0.0)) / 2
    return RowLaws(mean, covariance, residuals, slopes, centre, precision, log_evidence)


def _turn(slopes: Any, entries: Any, stiffness: Any, rows: RowLaws, is_row: Any, free: Any) -> Any:
    """How much of each other factor to add to each. The EM algorithm is slow along these paths,
    where the noise is small. It is a Newton step for each pair (Ablin, Cardoso, Gramfort 2018)."""
    xp = entries.__array_namespace__()
    uses = is_row * rows.mean
    slope = (slopes.T @ entries) * free[:, None] * (1 - xp.eye(len(free)))
    own = 1.05 * (uses**2).T @ rows.slopes**2 + stiffness.T @ entries**2 + 1
    joint = (uses * rows.slopes).T @ (uses * rows.slopes) * free * free[:, None]
    turn = (own.T * slope - joint * slope.T) / (own * own.T - joint**2)
    lengths = xp.sqrt(xp.sum(turn**2, axis=1))
    return turn / xp.maximum(xp.maximum(lengths, lengths[:, None]) / LONGEST_TURN, 1)


def _standard(beliefs: Beliefs, active: Any) -> Beliefs:
    """The same law, with uses of mean 0 and variance 1."""
    (centre, precision, entries, variances, scale, priors, gain), offset, noise = beliefs
    xp = centre.__array_namespace__()
    chance = 1 / (1 + xp.exp(-priors.logit))
    step = priors.mean - priors.spike
    mean = priors.spike + chance * step
    variance = chance * (priors.variance + (1 - chance) * step**2)
    deviation = xp.sqrt(variance := xp.where(active, xp.maximum(variance, 0.01), 1.0))
    spike, middle, centre = ((x - mean) / deviation for x in (priors.spike, priors.mean, centre))
    priors = priors._replace(spike=spike, mean=middle, variance=priors.variance / variance)
    scaled = entries * deviation, variances * variance, scale * deviation
    factors = Factors(centre, precision * variance, *scaled, priors, gain)
    return Beliefs(factors, offset + entries @ mean[0], noise)


def _learned(
    beliefs: Beliefs, rows: RowLaws, block: RealBlock, weights: ChanceDensity, setting: SlabSetting
) -> Beliefs:
    (centre, precision, entries, variances, scale, priors, gain), offset, noise = beliefs
    xp = centre.__array_namespace__()
    (_, seen, is_row) = block
    size = entries.shape[1]

    def by_column(x: Any) -> Any:
        """For each column, the sum over the rows that have a cell in it."""
        flat = is_row * x.reshape(len(x), size * size)
        sums = seen.T @ flat if len(seen) > 1 else seen.T * xp.sum(flat, axis=0)
        return sums.reshape(len(noise), size, size)

    residuals = is_row * rows.residuals
    counts = xp.sum(seen * is_row, axis=0)
    free = setting.free
    doubts = by_column(rows.covariance) / noise[:, None, None]
    squares = doubts + by_column(rows.mean[:, None] * rows.mean[..., None]) / noise[:, None, None]
    own = xp.diagonal(squares, axis1=1, axis2=2)
    blur = xp.einsum("jkl,jl->jk", doubts, entries)
    stiffness = (FREEDOM + 1) / (FREEDOM * scale**2 + entries**2 + variances)
    slopes = free * ((residuals / noise).T @ rows.mean - blur - stiffness * entries)
    curvature = squares * free * free[:, None] + xp.eye(size) * stiffness[:, None]
    step = xp.einsum("jkl,jl->jk", positive_inverse(curvature)[0], slopes)
    turn = (
        TURN * setting.pace * _turn(slopes, entries, stiffness, rows, is_row, free) * setting.active
    )
    # MacKay's update divides by the cells that the fit has not used up.
    spare = counts - xp.sum(blur * entries + variances * own, axis=1)
    new = xp.clip(xp.sum(residuals**2, axis=0) / xp.maximum(spare, 0.5), noise / 2, 2 * noise)
    squared = xp.mean(stiffness * (entries**2 + variances), axis=0, keepdims=True)
    factors = Factors(
        centre - rows.mean @ turn,
        precision,
        entries + step + entries @ turn.T,
        free / (own + stiffness),
        xp.where(free, xp.maximum(scale * xp.sqrt(squared), 1e-6), 1.0),
        refitted(priors, centre, precision, is_row, weights, SHIFT * setting.pace),
        gain,
    )
    offset = offset + xp.sum(residuals, axis=0) / xp.maximum(counts, 1)
    return _standard(
        Beliefs(factors, offset, xp.clip(new, setting.least, setting.most)), setting.active
    )


def _measured(beliefs: Beliefs, rows: RowLaws, setting: SlabSetting) -> Beliefs:
    old, share = beliefs.factors, DAMPING * setting.pace
    kept = (1 - share) * old.precision
    taken = share * rows.precision
    centre = (kept * old.centre + taken * rows.centre) / (kept + taken)
    return beliefs._replace(factors=old._replace(centre=centre, precision=kept + taken))


def ascend_on_host(
    beliefs: Beliefs, block: RealBlock, weights: ChanceDensity, setting: SlabSetting
) -> tuple[Beliefs, np.ndarray]:
    """`ascend` in NumPy. For a small matrix it ends before a program would compile."""
    for _ in range(UPDATES):
        beliefs = _measured(beliefs, rows := _rows(beliefs, block), setting)
        if setting.learning:
            beliefs = _learned(beliefs, rows, block, weights, setting)
    return beliefs, rows.log_evidence


@compiled_array_loop
def ascend(
    beliefs: Beliefs, block: RealBlock, weights: ChanceDensity, setting: SlabSetting
) -> tuple[Beliefs, Array]:
    def update(beliefs: Beliefs, _: None) -> tuple[Beliefs, Array]:
        beliefs = _measured(beliefs, rows := _rows(beliefs, block), setting)
        learned = _learned(beliefs, rows, block, weights, setting)
        either = functools.partial(jnp.where, setting.learning)
        return jax.tree.map(either, learned, beliefs), rows.log_evidence

    with jax.default_matmul_precision("highest"):
        beliefs, log_evidence = lax.scan(update, beliefs, length=UPDATES)
    return beliefs, log_evidence[-1]
