"""One Gibbs sweep: the labels, the masses given their counts, and then each slot by itself."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...numerics import variates
from ...numerics.points import choose, group_sums
from .conditional import Conditional, counts_of
from .masses import WeighedMasses, move_masses
from .metric import Firsts, Metric
from .observed import of_own_slot
from .paths import follow

# A slot takes so many steps, of a random length up to LONGEST of its widths. In a normal posterior
# the longest path is two thirds of an orbit, and short ones serve a slot whose width is misjudged.
STEPS, LONGEST = 2, 2.0


class Slots(NamedTuple):
    """Where the slots stand, and each row's label."""

    positions: Array
    weighed: WeighedMasses
    labels: Array


def weigh(model: Conditional, log_masses: Array) -> WeighedMasses:
    return WeighedMasses(log_masses, model.masses.log_density(log_masses), model.logits(log_masses))


def is_sound(positions: Array, logs: Array, log_priors: Array) -> Array:
    """Whether each slot's numbers are finite. A vague prior's draws may not be."""
    finite = jnp.isfinite(positions).all(1) & jnp.isfinite(log_priors)
    return finite & jnp.all(logs < jnp.inf, axis=0)


def sweep(
    key: Array, model: Conditional, metric: Metric, now: Slots, drawn: Array, settling: Array
) -> Slots:
    """Update the labels, the masses and each slot's position.

    `drawn` is a draw of the prior, for the empty slots. While `settling`, which is for warm-up, the
    labels stay, and any step uphill is taken.
    """
    label_key, mass_key, metric_key, path_key = variates.split(key, 4)
    level, size = now.positions.shape
    logs, log_priors = model.terms(now.positions)
    labels = choose(logs.T + now.weighed.logits[:, None], variates.uniform(label_key, (len(logs),)))
    labels = jnp.where(model.counted, jnp.where(settling, now.labels, labels), level)
    counts = counts_of(labels, level)
    weighed = move_masses(mass_key, model.masses, lambda x: weigh(model, x), now.weighed, counts)

    uniforms = variates.uniform(path_key, (level, 2 + size))
    coins = uniforms[:, 0]
    lengths = uniforms[:, 1]
    momenta = variates.normal_from(uniforms[:, 2:])
    widths = metric.widths(Firsts.of(metric_key, metric, labels).information, counts)
    strides = LONGEST * lengths[:, None, None] * widths
    start = now.positions, momenta
    moved, kinetic = follow(
        model, labels, lambda logs, _: jnp.ones_like(logs), start, strides, STEPS
    )
    moved = jnp.where(counts[:, None] > 0, moved, drawn)

    new_logs, new_priors = model.terms(moved)
    changes = of_own_slot(new_logs, labels) - of_own_slot(logs, labels)
    gains = group_sums(changes, labels, level) + new_priors - log_priors
    accepted = (counts == 0) | (jnp.log(coins) < gains - kinetic) | (settling & (gains > 0))
    accepted &= is_sound(moved, new_logs, new_priors)
    return Slots(jnp.where(accepted[:, None], moved, now.positions), weighed, labels)
