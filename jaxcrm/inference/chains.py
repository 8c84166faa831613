"""Chains of a NumPyro kernel, with a thread for each, that can stop after any draw."""

import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer import NUTS, DiscreteHMCGibbs, init_to_median
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn
from numpyro.primitives import Messenger

from ..backend.devices import each_in_turn_or_at_once
from ..backend.unstable import eval_provenance
from ..distributions import SlotGibbs
from ..distributions.mixture_gibbs.kernel import MixtureGibbs
from ..distributions.mixture_gibbs.layout import Layout, layout_of
from ..distributions.sites import is_latent
from .outline import BoundModel, Growth, Summed
from .weighing import log_terms

# A round gives each chain this many seconds, or one draw.
ROUND = 1.0
# The log likelihood of so many observations of each site is watched, beside that of them all.
WATCHED = 8
# On a mixture of fewer rows NUTS ends about as soon as Gibbs does, and mixes shared sites better.
FEWEST_FOR_GIBBS = 200


def _suits_gibbs(layout: Layout, growth: Growth) -> bool:
    """Whether there are enough rows, and the mixture's kernel moves every variable of the slots."""
    growing = {name: x for name, x in growth.short.items() if x.latent and growth.axes(name)}
    moved = (name in layout.sites or x.weights == layout.weights for name, x in growing.items())
    return layout.rows >= FEWEST_FOR_GIBBS and all(moved)


def kernel_for(model: BoundModel, growth: Growth) -> tuple[MCMCKernel, list[str]]:
    """The kernel, and the discrete sites that it sums out. It draws those of the slots."""
    if all(entry.discrete for entry in growth.short.values() if entry.latent):
        raise ValueError("The model has no latent site that is continuous, and infer needs one.")
    discrete = {name: entry for name, entry in growth.short.items() if entry.discrete}
    drawn = [name for name, x in discrete.items() if growth.axes(name) and not x.enumerated]
    summed = [name for name, x in discrete.items() if x.enumerated or not drawn]
    for name, entry in discrete.items():
        if entry.largest is None and not entry.is_row:
            raise ValueError(
                f"The latent site {name!r} has counts with no fixed limit, which infer cannot "
                "draw. Use a LikelihoodProcess, or sum the site out by hand."
            )
    nuts = NUTS(Summed.of(growth, summed).marked(model), init_strategy=init_to_median)
    if not discrete and (layout := layout_of(model)) and _suits_gibbs(layout, growth):
        return MixtureGibbs(nuts, layout), summed
    if not drawn:
        return nuts, summed
    has_rows = any(discrete[name].is_row for name in drawn)
    return (SlotGibbs if has_rows else DiscreteHMCGibbs)(nuts), summed


class _WithoutPriors(Messenger):
    def __init__(self, model: BoundModel, summed: Summed) -> None:
        super().__init__(model)
        self.summed = summed

    def process_message(self, msg: dict[str, Any]) -> None:
        if is_latent(msg) and msg["name"] not in self.summed.names:
            msg["fn"] = msg["fn"].mask(False)


class ChainDraw(NamedTuple):
    """Every site's value, the log likelihoods to watch, and how NUTS fared."""

    sites: dict[str, Any]
    likelihoods: dict[str, Any]
    diverged: Any
    acceptance: Any


class Reader(NamedTuple):
    """Reads a `ChainDraw` from a kernel's state."""

    model: BoundModel
    growth: Growth
    summed: Summed

    def draw(self, state: Any) -> ChainDraw:
        sites = self._sites(state.z)
        latent = {name: x for name, x in sites.items() if self.growth.short[name].latent}
        terms = log_terms(_WithoutPriors(self.model, self.summed), latent, self.summed)
        likelihoods = {"log likelihood": sum(map(jnp.sum, terms.values()))}
        for name, x in terms.items():
            if name not in latent and jnp.size(x) > 1 and not self.growth.axes(name):
                chosen = np.unique(np.linspace(0, x.size - 1, WATCHED).astype(int))
                likelihoods[f"log p({name})"] = x.ravel()[chosen]
        nuts = nuts_state(state)
        return ChainDraw(sites, likelihoods, nuts.diverging, nuts.accept_prob)

    def _sites(self, position: dict[str, Array]) -> dict[str, Array]:
        """The values of all the sites but those that depend on one which is summed out."""
        outline = self.growth.short
        discrete = {name: x for name, x in position.items() if outline[name].discrete}
        continuous = {name: x for name, x in position.items() if name not in discrete}

        def sites_given(**summed: Array) -> dict[str, Array]:
            given = handlers.substitute(self.model, discrete | summed)
            return constrain_fn(given, (), {}, continuous, return_deterministic=True) | discrete

        blanks = {name: jnp.zeros(outline[name].shape, int) for name in self.summed.names}
        sources = eval_provenance(sites_given, **blanks) if blanks else {}
        return {name: x for name, x in sites_given(**blanks).items() if not sources.get(name)}


def nuts_state(state: Any) -> Any:
    """The state of NUTS itself, which may lie within that of a Gibbs kernel."""
    return getattr(state, "hmc_state", state)


def _has_a_step(part: Any) -> bool:
    return hasattr(part, "step_size")


class KernelChain:
    """One running chain. It keeps every `stride`-th draw after the warm-up."""

    def __init__(self, state: Any, step: Any, read: Any, warmup: int) -> None:
        self._state = state
        self._step = step
        self._read = read
        self.warmup = warmup
        self.done, self.stride, self.kept = 0, 1, list[ChainDraw]()

    def latest(self) -> ChainDraw:
        return jax.device_get(self._read(self._state))

    def advance(self, goal: int) -> None:
        end = time.monotonic() + ROUND
        while self.done < goal and time.monotonic() < end:
            self._state = jax.block_until_ready(self._step(self._state))
            self.done += 1
            if self.done > self.warmup and (self.done - self.warmup) % self.stride == 0:
                self.kept.append(self.latest())

    def thin(self) -> None:
        self.stride, self.kept = 2 * self.stride, self.kept[1::2]

    def shorten_steps(self) -> None:
        """Halve NUTS's step. The draws so far become warm-up."""

        def halved(part: Any) -> Any:
            return part._replace(step_size=part.step_size / 2) if _has_a_step(part) else part

        self._state = jax.tree.map(halved, self._state, is_leaf=_has_a_step)
        self.warmup, self.kept = self.done, []


def advance(chains: list[KernelChain], goal: int) -> None:
    each_in_turn_or_at_once([functools.partial(chain.advance, goal) for chain in chains], None)


def stacked(chains: list[KernelChain]) -> ChainDraw:
    """The kept draws by chain and draw, as far as all the chains have come. In the warm-up, each
    chain's latest draw."""
    count = min(len(chain.kept) for chain in chains)
    draws = [chain.kept[:count] or [chain.latest()] for chain in chains]
    flat = jax.tree.map(lambda *x: np.stack(x), *(draw for own in draws for draw in own))
    return jax.tree.map(lambda x: x.reshape(len(chains), -1, *x.shape[1:]), flat)
