"""How each of the library's weights goes on past its level, by a draw from the prior.

The atoms that come later still are not drawn. Their mean mass is spread over the slots, as
`Compensated` does, so that a few times the level stands for no truncation at all.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..arguments.batching import over_events
from ..distributions import DirichletProcess, GroupWeights, TruncatedCRM, TruncatedNCRM, densities
from ..distributions.dirichlet import broken_stick
from ..distributions.groups import GammaCoordinates, draw_log_gammas, shares_of
from ..distributions.reparam import _Latent
from ..distributions.truncated import EMPTY_LOGIT, Truncated
from ..numerics import variates
from ..numerics.elementary import softplus
from ..numerics.precision import real
from ..numerics.special import log_add, log_rising, log_sum
from ..numerics.sums import suffix_log_sums
from ..numerics.variates import Shape
from ..representations.compensated import Compensated, Sizes, compensated, lifted
from ..representations.dropped import Probe
from ..representations.inverse_levy import Arrivals, InverseLevy
from ..representations.series import Series, arrivals_of
from ..representations.sites import Latents


def leading(shape: Sequence[int]) -> tuple[slice, ...]:
    """The index of the entries that an array of this shape had before it grew."""
    return tuple(slice(size) for size in shape)


def among_leading(shape: Shape, grown: Shape) -> Array:
    return jnp.zeros(grown, bool).at[leading(shape)].set(True)


def _padded(x: Array, shape: Shape) -> Array:
    """The array with its first axes grown to `shape`, by repeating their last entries."""
    widths = [(0, size - old) for size, old in zip(shape, x.shape, strict=False)]
    return jnp.pad(x, widths + [(0, 0)] * (x.ndim - len(shape)), mode="edge") if widths else x


class Drawn(NamedTuple):
    """A site's log-weights, and its latent variables if it is reparametrized."""

    log_weights: Array
    latents: Latents


class SeriesCut(NamedTuple):
    """A truncated series."""

    series: Any
    level: int
    normalized: bool

    def refusal(self) -> str | None:
        if isinstance(self.series, Series) and not self.series._has_capacity:
            return None
        return (
            f"the atoms of {self.series._label()} do not arrive one by one, so a draw cannot be "
            "continued. Pass the process itself, which has the same law"
        )

    def drops_mass(self) -> bool:
        return not isinstance(self.series, Compensated)

    def past(self, key: Array, drawn: Drawn) -> Any:
        """The standard variables behind each member of a batch: its arrivals, or its latents."""
        if not isinstance(self.series, InverseLevy):
            return drawn.latents

        def one(parts: tuple[Array, InverseLevy], drawn: Drawn) -> Arrivals:
            key, series = parts
            if drawn.latents:
                return series._arrivals(drawn.latents, self.level)
            if self.normalized:
                return densities.draw_arrivals(series.process, key, drawn.log_weights)
            return densities.arrivals_at(series.process, drawn.log_weights)

        members = drawn.log_weights.shape[:-1]
        events = jax.tree.map(lambda x: x.ndim - len(members), drawn)
        return over_events(one, (jax.random.split(key, members), self.series), drawn, events)

    def continued(self, key: Array, past: Any, old: Shape, new: Shape) -> tuple[Array, Array]:
        """The log-weights at this law's level, and the log of the change in their prior."""
        later_key, fresh_key = jax.random.split(key)
        go_on = _later_ranks if isinstance(self.series, InverseLevy) else _later_atoms
        past = jax.tree.map(lambda x: _padded(x, new[:-1]), past)
        log_weights = over_events(
            lambda parts, past: go_on(parts[0], parts[1], past, self.level),
            (jax.random.split(later_key, new[:-1]), self.series),
            past,
            jax.tree.map(lambda x: x.ndim - len(new[:-1]), past),
        )
        law = (TruncatedNCRM if self.normalized else TruncatedCRM)(self.series, self.level)
        log_weights = _with_new_members(fresh_key, law, law._finish(log_weights), old)
        return log_weights, real(0.0)


def _later_ranks(key: Array, series: InverseLevy, past: Arrivals, level: int) -> Array:
    log_times = past.log_times
    if level > len(log_times):
        waits = variates.arrivals(key, (level - len(log_times),))
        log_times = jnp.append(log_times, log_add(jnp.max(log_times), jnp.log(waits)))
    return compensated(series._ranked_process(), log_times[:level], past.log_height)


def _later_atoms(key: Array, series: Series, past: Latents, level: int) -> Array:
    sites, latents = series._sites(level, 0), Latents()
    for site, site_key in zip(sites, jax.random.split(key, len(sites)), strict=True):
        fresh = site.sample(site_key, series, latents)
        old = past[site.name]
        latents[site.name] = fresh.at[leading(old.shape)].set(old)
    process = series.process
    log_weights = series._assemble(latents, level, 0)
    rest = series._beyond(jnp.log(arrivals_of(latents)[-1]))
    log_mass = rest.integrate(Probe(lambda log_weight: log_weight, real(math.inf))).log_value
    return lifted(process, Sizes(process).at(process._coordinate(log_weights)), log_mass)


def _with_new_members(key: Array, law: Any, log_weights: Array, old: Shape) -> Array:
    """The log-weights for a batch that has grown too, as when each slot has a measure of its
    own."""
    members = log_weights.shape[:-1]
    if members == old[:-1]:
        return log_weights
    kept = among_leading(old[:-1], members)[..., None]
    return jnp.where(kept, log_weights, law.expand(members).sample(key))


class StickWeights(NamedTuple):
    """A Dirichlet process by stick-breaking. What its last slot held is broken further."""

    law: DirichletProcess

    def refusal(self) -> None:
        return None

    def drops_mass(self) -> bool:
        return False

    def past(self, key: Array, drawn: Drawn) -> Array:
        """A standard exponential variate for each break."""
        rests = suffix_log_sums(drawn.log_weights)
        log_odds = drawn.log_weights[..., :-1] - rests[..., 1:]
        return softplus(log_odds) * self.law.concentration[..., None]

    def continued(self, key: Array, past: Array, old: Shape, new: Shape) -> tuple[Array, Array]:
        breaks = variates.exponential(key, new).at[leading(past.shape)].set(past)
        log_weights = broken_stick(breaks / self.law.concentration[..., None])
        return jnp.maximum(log_weights, EMPTY_LOGIT), real(0.0)


class _Gammas(NamedTuple):
    """A Gamma(a) variate is H exp(-E / a), with H ~ Gamma(a + 1) and E ~ Exp(1). `filled` says
    where a group has any weight, and `log_tops` is log H."""

    log_shapes: Array
    log_tops: Array
    log_exponentials: Array
    filled: Array


class Group(NamedTuple):
    """`GroupWeights`, continued to a higher level. Its shapes change with the weights above it,
    while each H and E stays."""

    log_shapes: Array

    def refusal(self) -> None:
        return None

    def drops_mass(self) -> bool:
        return False

    def past(self, key: Array, drawn: Drawn) -> _Gammas:
        total_key, gap_key = jax.random.split(key)
        shape = drawn.log_weights.shape
        log_shapes = jnp.broadcast_to(self.log_shapes, shape)
        # The total is independent of the shares, and H exceeds the variate by an Exp(1).
        log_gammas = drawn.log_weights + draw_log_gammas(total_key, log_sum(log_shapes))[..., None]
        log_gaps = jnp.log(variates.exponential(gap_key, shape))
        log_depths = jnp.log(softplus(log_gaps - log_gammas))
        filled = drawn.log_weights > EMPTY_LOGIT
        return _Gammas(log_shapes, log_add(log_gammas, log_gaps), log_shapes + log_depths, filled)

    def continued(self, key: Array, past: _Gammas, old: Shape, new: Shape) -> tuple[Array, Array]:
        log_shapes = jnp.broadcast_to(self.log_shapes, new)
        kept = leading(old)
        fresh = draw_log_gammas(key, log_shapes)
        moved = past.log_tops - jnp.exp(past.log_exponentials - log_shapes[kept])
        log_gammas = fresh.at[kept].set(jnp.where(past.filled, moved, fresh[kept]))
        before = jnp.exp(past.log_shapes)
        step = jnp.exp(log_shapes[kept]) - before
        change = step * past.log_tops - log_rising(before + 1, step)
        return shares_of(log_gammas), jnp.sum(jnp.where(past.filled, change, 0.0))


Weights = SeriesCut | StickWeights | Group


def weights_behind(name: str, law: Any) -> tuple[str, Weights] | None:
    """If a site is the library's weights, or a latent variable of them: their name and kind."""
    if isinstance(law, _Latent):
        cut = SeriesCut(law.representation, law.sizes[0], law.normalized)
        return name.removesuffix(f"_{law.name}"), cut
    if isinstance(law, GammaCoordinates):
        return name.removesuffix("_gammas"), Group(law.log_shapes)
    if isinstance(law, GroupWeights):
        return name, Group(law._log_shapes())
    if isinstance(law, DirichletProcess):
        return (name, StickWeights(law)) if law.sticks else weights_behind(name, law._truncation())
    if isinstance(law, Truncated):
        return name, SeriesCut(law.representation, law.level, law._normalized)
    return None
