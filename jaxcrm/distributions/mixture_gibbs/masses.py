"""The atoms behind a mixture's weights, and their moves given the labels.

An atom's *mass* is its weight before it is raised or normalized. Given the smallest, the other
masses of a truncation are independent, with a density in proportion to ν above it.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...numerics import variates
from ...numerics.gammas import QUICK_UNIFORMS, log_gamma_from
from ...numerics.moves import either
from ...numerics.precision import real
from ...numerics.special import log_shares, log_sum, safe_exp
from ...representations.exchangeable import Exchangeable
from ...representations.sites import Latents
from .. import densities
from ..sites import TraceSite, unwrapped


class Masses(NamedTuple):
    """The prior of the log masses, with the process's parameters fixed."""

    series: Exchangeable
    log_height: Array
    normalized: bool
    level: int

    @staticmethod
    def latents_in(weights: str, sites: Mapping[str, TraceSite]) -> Latents:
        law = unwrapped(sites[f"{weights}_last"])[0]
        names = [part.name for part in law.representation._sites(*law.sizes)]
        return {name: sites[f"{weights}_{name}"]["value"] for name in names}

    @staticmethod
    def of(weights: str, sites: Mapping[str, TraceSite]) -> "Masses":
        """Read the prior from a trace that has the latent variables of the site named `weights`."""
        law = unwrapped(sites[f"{weights}_last"])[0]
        series, level = law.representation, law.sizes[0]
        log_height = series._arrivals(Masses.latents_in(weights, sites), level).log_height
        return Masses(series, log_height, law.normalized, level)

    def from_latents(self, latents: Latents) -> Array:
        process = self.series._ranked_process()
        log_arrivals = self.series._log_arrivals(latents, self.level)
        return process._log_weight(process._invert(log_arrivals - self.log_height))

    def latents(self, key: Array, log_masses: Array) -> Latents:
        arrivals = densities.arrivals_at(self.series._ranked_process(), log_masses)
        return self.series._latents_at(key, arrivals.log_times + self.log_height)

    def log_weights(self, log_masses: Array) -> Array:
        log_weights = self.series._weights_of(log_masses, self.log_height)
        return log_shares(log_weights) if self.normalized else log_weights

    def log_rates(self, log_masses: Array) -> Array:
        """The log density of ν at each log mass."""
        process = self.series._ranked_process()
        possible = log_masses < jnp.log(process._upper)
        return jnp.where(possible, process._log_intensity(log_masses), -jnp.inf) + self.log_height

    def log_density(self, log_masses: Array) -> Array:
        smallest = jnp.min(log_masses)
        above = densities.tail(self.series._ranked_process(), smallest) * jnp.exp(self.log_height)
        in_order = self.series._order is None or log_masses[-1] == smallest
        return jnp.where(in_order, jnp.sum(self.log_rates(log_masses)) - above, -jnp.inf)


def stretched(log_masses: Array, rows: Array, log_factor: Array) -> tuple[Array, Array]:
    """The light masses, moved further below the heaviest of them, and the log Jacobian.

    A light mass is under the largest over the number of rows, so the data hardly see this move.
    """
    heavy = jnp.sum(log_masses > jnp.max(log_masses) - jnp.log(rows + 1))
    ranks = jnp.sum(log_masses > log_masses[:, None], axis=1)
    pivot = jnp.min(jnp.where(ranks <= jnp.minimum(heavy, len(ranks) - 2), log_masses, jnp.inf))
    depths = jnp.maximum(pivot - log_masses, 0)
    return log_masses - depths * jnp.expm1(log_factor), jnp.sum(depths > 0) * log_factor


class WeighedMasses(NamedTuple):
    """Log masses, with their log prior and the mixture's logits at them."""

    log_masses: Array
    log_prior: Array
    logits: Array


def _redrawn(uniforms: Array, masses: Masses, old: Array, counts: Array) -> tuple[Array, Array]:
    """Propose each mass but the smallest by a Metropolis step of its own, as if no mass were
    raised.

    Given U ~ Gamma(rows) / total, the masses are independent, with the densities
    θ^count exp(-Uθ) ν(θ). The second result is the log of the reverse chance over the forward one.
    """
    shapes = jnp.maximum(jnp.append(counts, jnp.sum(counts)), 1)
    log_gammas = log_gamma_from(uniforms[:QUICK_UNIFORMS], shapes)
    places, coins = jnp.log(uniforms[QUICK_UNIFORMS:, :-1])
    log_u, floor = log_gammas[-1] - log_sum(old), jnp.min(old)
    # An empty slot's log mass is nearly flat from the floor up to -log U.
    reach = jnp.maximum(-log_u - floor, 1) / 2
    new = jnp.where(counts > 0, log_gammas[:-1] - log_u, floor - reach * places)

    def target_over_proposal(x: Array) -> Array:
        if_empty = (x - floor) / reach - safe_exp(log_u + x)
        return masses.log_rates(x) + jnp.where(counts > 0, 0.0, if_empty)

    gains = target_over_proposal(new) - target_over_proposal(old)
    new = jnp.where((coins < gains) & (new > floor) & (old > floor), new, old)
    likelihood = jnp.sum(counts * (log_shares(new) - log_shares(old)))
    return new, -likelihood - jnp.sum(masses.log_rates(new) - masses.log_rates(old))


def _rescaled(uniforms: Array, masses: Masses, old: Array, counts: Array) -> tuple[Array, Array]:
    """Propose a random step in the total mass, and in how far the light masses lie below the
    others."""
    shift, stretch = variates.normal_from(uniforms[0, :2]) * uniforms[1, :2]
    new, log_jacobian = stretched(old, jnp.sum(counts), 4 * stretch / masses.level**0.5)
    return new + 3 * shift, log_jacobian


def _exchanged(uniforms: Array, masses: Masses, old: Array, counts: Array) -> tuple[Array, Array]:
    """Propose that another slot has the smallest mass."""
    smallest = jnp.argmin(old)
    other = (uniforms[0, 0] * masses.level).astype(int)
    return old.at[smallest].set(old[other]).at[other].set(old[smallest]), real(0.0)


def move_masses(
    key: Array,
    masses: Masses,
    weigh: Callable[[Array], WeighedMasses],
    now: WeighedMasses,
    counts: Array,
) -> WeighedMasses:
    """Update the masses by three proposals in turn, each judged by the model's own density."""
    proposals = [
        lambda uniforms, old, propose=propose: propose(uniforms, masses, old, counts)
        for propose in (_redrawn, _rescaled, _exchanged)
    ]

    def step(now: WeighedMasses, given: tuple[Array, Array]) -> tuple[WeighedMasses, None]:
        kind, uniforms = given
        log_masses, log_ratio = lax.switch(kind, proposals, uniforms[1:], now.log_masses)
        new = weigh(log_masses)
        gain = jnp.sum(jnp.where(counts > 0, counts * (new.logits - now.logits), 0.0))
        accepted = jnp.log(uniforms[0, 0]) < gain + new.log_prior - now.log_prior + log_ratio
        return either(accepted, new, now), None

    uniforms = variates.uniform(key, (len(proposals), QUICK_UNIFORMS + 3, masses.level + 1))
    return lax.scan(step, now, (jnp.arange(len(proposals)), uniforms))[0]
