"""The user's model, as a function of the slots' variables.

A slot's *position* is the vector of its entries in all the slots' sites, unconstrained.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.primitives import Messenger

from ...numerics.points import group_sums
from ...numerics.precision import real
from ..sites import TraceSite, is_latent, unwrapped
from . import observed
from .layout import Layout, Model, by_slot
from .masses import Masses

# Up to this many numbers in a slot, one forward derivative for each beats a backward one: XLA
# then evaluates only the slot of each row.
FORWARD_UP_TO = 4


def unpacked(layout: Layout, positions: Array) -> dict[str, Array]:
    ends = np.cumsum([math.prod(site.shape) for site in layout.sites.values()])
    parts = jnp.split(positions, ends[:-1], axis=1)
    return {
        name: jnp.moveaxis(part.reshape(layout.level, *site.shape), 0, site.axis)
        for (name, site), part in zip(layout.sites.items(), parts, strict=True)
    }


def packed(layout: Layout, values: Mapping[str, Array]) -> Array:
    parts = [jnp.moveaxis(values[name], site.axis, 0) for name, site in layout.sites.items()]
    return jnp.hstack([part.reshape(layout.level, -1) for part in parts])


def unconstrained(site: TraceSite) -> Array:
    return biject_to(site["fn"].support).inv(site["value"])


class Given(Messenger):
    """Run a model with the slots' positions and masses fixed, and their priors left out.

    Afterwards it has those priors, and the site of the mixture, whose density is left out too.
    """

    def __init__(self, model: Model, layout: Layout, positions: Array, log_masses: Array) -> None:
        super().__init__(model)
        self.layout, self.log_masses = layout, log_masses
        self._unconstrained = unpacked(layout, positions)
        self._latents: dict[str, TraceSite] = {}
        self.log_priors = real(0.0)

    def process_message(self, msg: dict[str, Any]) -> None:
        name, weights = msg["name"], self.layout.weights
        if name == weights:
            self.masses = Masses.of(weights, self._latents)
            msg["value"] = self.masses.log_weights(self.log_masses)
        if msg["type"] != "sample":
            return
        self._latents[name] = msg
        if name == self.layout.mixture:
            self.mixture = dict(msg)
        elif name in (f"{weights}_last", f"{weights}_arrivals"):
            msg["value"] = jnp.zeros(msg["fn"].shape())
        elif name in self.layout.sites:
            law, free = unwrapped(msg)[0], self._unconstrained[name]
            transform = biject_to(law.support)
            msg["value"] = value = transform(free)
            terms = law.log_prob(value) + transform.log_abs_det_jacobian(free, value)
            self.log_priors += by_slot(terms, self.layout.sites[name].axis)
        else:
            return
        msg["fn"], msg["is_observed"] = msg["fn"].mask(False), True


def weighed_counts(counts: Array, log_weights: Array) -> Array:
    return jnp.sum(jnp.where(counts > 0, counts * log_weights, 0.0))


def counts_of(labels: Array, level: int) -> Array:
    return group_sums(jnp.ones(len(labels)), labels, level)


class Selection(NamedTuple):
    """A choice of terms of the likelihood. `pick` takes them from an array by row and slot, and
    `total` sums such a choice by slot."""

    pick: Callable[[Array], Array]
    total: Callable[[Array], Array]


def own_slots(labels: Array, level: int) -> Selection:
    return Selection(
        lambda logs: observed.of_own_slot(logs, labels), lambda x: group_sums(x, labels, level)
    )


class Conditional:
    """The model with all its other sites fixed. A row that is left out has the label `level`."""

    def __init__(self, model: Model, layout: Layout, positions: Array, log_masses: Array) -> None:
        self._model, self.layout, self._start = model, layout, (positions, log_masses)
        given = self._run(positions, log_masses)
        self.masses = given.masses
        self.counted = observed.counted_rows(given.mixture)
        self.rows = observed.rows_of(given.mixture)
        # The moves call these some twenty times, and so the model is traced only once for each.
        self.logits, self.terms = jax.jit(self._logits), jax.jit(self._terms)

    def _run(self, positions: Array, log_masses: Array) -> Given:
        given = Given(self._model, self.layout, positions, log_masses)
        given()
        return given

    def _logits(self, log_masses: Array) -> Array:
        return observed.logits_of(self._run(self._start[0], log_masses).mixture)

    def _terms(self, positions: Array) -> tuple[Array, Array]:
        """The log density of each row in each slot, and each slot's log prior."""
        given = self._run(positions, self._start[1])
        return observed.component_log_probs(given.mixture), given.log_priors

    def _selected(self, positions: Array, selection: Selection) -> tuple[Array, Array]:
        logs, log_priors = self.terms(positions)
        return selection.pick(logs), log_priors

    def _slopes(self, direction: ArrayLike, positions: Array, selection: Selection) -> Any:
        """The slopes of the selected terms and of the log priors, as every slot moves in one
        direction."""
        tangent = jnp.broadcast_to(real(direction), positions.shape)
        return jax.jvp(lambda x: self._selected(x, selection), (positions,), (tangent,))[1]

    def scores(self, positions: Array, labels: Array) -> tuple[Array, Array]:
        """The gradient of each row's own log density, and that of each slot's log prior."""
        own = own_slots(labels, len(positions))
        directions = jnp.eye(positions.shape[1])
        of_rows, of_priors = lax.map(lambda x: self._slopes(x, positions, own), directions)
        return of_rows.T, of_priors.T

    def forces(
        self, positions: Array, selection: Selection, shares: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """The gradient of the log priors and of the selected terms, each of which counts by its
        share; and each slot's sum of those. `shares` is a function of the terms."""
        level, size = positions.shape
        if size > FORWARD_UP_TO:
            (logs, _), backward = jax.vjp(lambda x: self._selected(x, selection), positions)
            factors = shares(logs)
            return backward((factors, jnp.ones(level)))[0], selection.total(factors)
        factors = shares(self._selected(positions, selection)[0])

        def along(direction: np.ndarray) -> Array:
            of_terms, of_priors = self._slopes(direction, positions, selection)
            return of_priors + selection.total(factors * of_terms)

        return jnp.stack([along(x) for x in np.eye(size)], axis=1), selection.total(factors)

    def prior_draw(self, key: Array) -> Array:
        """Draw a position for every slot from the prior."""

        def skipped(site: TraceSite) -> Array | None:
            is_left = is_latent(site) and site["value"] is None
            wanted = site["name"] in self.layout.sites
            return jnp.zeros(site["fn"].shape()) if is_left and not wanted else None

        model = handlers.substitute(self._model, substitute_fn=skipped)
        sites = handlers.trace(handlers.seed(model, key)).get_trace()
        return packed(self.layout, {x: unconstrained(sites[x]) for x in self.layout.sites})
