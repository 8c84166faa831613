"""The inner kernel's step: the model's other sites, given the labels.

Those sites alone could hardly move. A process's parameters are held by its many light masses, and
a shared intercept or slope by every large cluster. So the inner kernel also gets a *stretch* of the
light masses, and a *shift* of each cluster in units of its width. Both start from 0 at every step.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro.distributions import ImproperUniform, constraints
from numpyro.infer import HMC

from ...numerics import variates
from . import observed
from .conditional import Given, counts_of, weighed_counts
from .layout import Layout
from .masses import stretched
from .metric import Firsts, Metric
from .paths import spread

# A cluster of fewer rows is not shifted. It is far from normal, and holds the other sites loosely.
FEWEST_ROWS = 3
# The keyword by which the inner kernel's model gets the slots, and the names of its added sites.
HELD, STRETCH, SHIFTS = "_slots", "_stretch", "_shifts"


class Held(NamedTuple):
    """The slots as they stand before the inner kernel's step, which may shift them.

    The shifts are in the order of the clusters' sizes, so that the inner kernel can adapt to them.
    `ranks` has each slot's place in that order.
    """

    positions: Array
    log_masses: Array
    labels: Array
    counts: Array
    ranks: Array
    widths: Array

    @staticmethod
    def still(positions: Array, log_masses: Array, labels: Array) -> "Held":
        level, size = positions.shape
        counts = counts_of(labels, level)
        widths = jnp.zeros((level, size, size))
        return Held(
            positions, log_masses, labels, counts, jnp.argsort(jnp.argsort(-counts)), widths
        )

    def idle(self) -> Array:
        """By rank, the shifts that move nothing. They are standard normal, to keep them bounded."""
        return (jnp.arange(len(self.counts)) >= jnp.sum(self.counts >= FEWEST_ROWS))[:, None]

    def moved(self, z: dict[str, Array]) -> tuple[Array, Array, Array]:
        """The slots after the shifts z: their positions, their log masses, and the log Jacobian."""
        log_masses, log_jacobian = stretched(self.log_masses, jnp.sum(self.counts), z[STRETCH])
        if SHIFTS not in z:
            return self.positions, log_masses, log_jacobian
        shifts = jnp.where(self.idle(), 0.0, z[SHIFTS])[self.ranks]
        return self.positions + spread(self.widths, shifts), log_masses, log_jacobian


def _added_at_rest(layout: Layout, positions: Array) -> dict[str, Array]:
    shifts = {SHIFTS: jnp.zeros_like(positions)} if layout.shares else {}
    return {STRETCH: jnp.zeros(())} | shifts


def _model(layout: Layout, model: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
    held: Held = kwargs.pop(HELD)
    added = {
        name: numpyro.sample(name, ImproperUniform(constraints.real, (), x.shape))
        for name, x in _added_at_rest(layout, held.positions).items()
    }
    positions, log_masses, log_density = held.moved(added)
    given = Given(functools.partial(model, *args, **kwargs), layout, positions, log_masses)
    given()
    log_density += jnp.sum(given.log_priors) + given.masses.log_density(log_masses)
    log_density += weighed_counts(held.counts, observed.logits_of(given.mixture))
    if layout.shares:
        logs = observed.component_log_probs(given.mixture)
        log_density += jnp.sum(observed.of_own_slot(logs, held.labels))
        log_density -= jnp.sum(jnp.where(held.idle(), added[SHIFTS] ** 2, 0.0)) / 2
    numpyro.factor(f"{layout.mixture}_given_labels", log_density)


class NoSites(NamedTuple):
    """The state of an inner kernel that has nothing to move, and so need not be compiled."""

    z: dict[str, Array]
    potential_energy: Array
    diverging: Array
    accept_prob: Array


def own_sites(state: Any) -> dict[str, Array]:
    """The unconstrained sites of the user's model, from the inner kernel's state."""
    return {name: x for name, x in state.z.items() if name not in (STRETCH, SHIFTS)}


class Rest:
    """The inner kernel's step for the sites outside the slots. In its methods, `call` is the
    model's arguments and keywords."""

    def __init__(self, inner_kernel: HMC, layout: Layout) -> None:
        self._layout = layout
        self._inner = inner_kernel.wrap_model(
            lambda model: functools.partial(_model, layout, model)
        )

    def init(self, key: Array, warmup: int, others: Any, held: Held, call: tuple[Any, Any]) -> Any:
        if not others:
            return NoSites({}, jnp.zeros(()), jnp.array(False), jnp.ones(()))
        start = others | _added_at_rest(self._layout, held.positions)
        return self._inner.init(key, warmup, start, call[0], call[1] | {HELD: held})

    def values(self, state: Any, held: Held, call: tuple[Any, Any]) -> dict[str, Array]:
        """The values of the other latent sites. Deterministic sites are left out, as they may
        change with the slots."""
        if not state.z:
            return {}
        values = self._inner.get_constrain_fn(call[0], call[1] | {HELD: held})(state.z)
        return {name: values[name] for name in own_sites(state)}

    def step(
        self, key: Array, state: Any, held: Held, metric: Metric, call: tuple[Any, Any]
    ) -> tuple[Any, Array, Array]:
        """One step of the inner kernel. Gives its new state, and the slots' positions and log
        masses."""
        if not state.z:
            return state, held.positions, held.log_masses
        at_rest = _added_at_rest(self._layout, held.positions)
        added = dict(at_rest)
        if self._layout.shares:
            order_key, idle_key = variates.split(key, 2)
            information = Firsts.of(order_key, metric, held.labels).information
            held = held._replace(widths=metric.widths(information, held.counts))
            normals = variates.normal_from(variates.uniform(idle_key, held.positions.shape))
            added[SHIFTS] = jnp.where(held.idle(), normals, 0.0)
        args, kwargs = call[0], call[1] | {HELD: held}
        state = self._inner.refresh(state._replace(z=state.z | added), args, kwargs)
        state = self._inner.sample(state, args, kwargs)
        positions, log_masses, _ = held.moved(state.z)
        return state._replace(z=state.z | at_rest), positions, log_masses
