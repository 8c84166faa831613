"""The kernel of a mixture: the moves of the slots, and then the inner kernel for the rest."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro import handlers
from numpyro.infer import HMC
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn

from ...backend.compiling import broadcasting
from ...backend.platforms import repeated
from ...backend.unstable import init_strategy_of
from ...numerics import variates
from ...numerics.moves import either
from ...numerics.precision import nan_unless
from ..sites import is_latent
from .conditional import (
    Conditional,
    packed,
    unconstrained,
    unpacked,
)
from .glide import glide
from .layout import Layout
from .masses import Masses
from .pairs import trade_guests
from .rest import Held, Rest, own_sites
from .start import first_labels, first_trace
from .sweep import Slots, sweep, weigh
from .tuning import Tuning

# A draw takes so many sweeps. Together they cost about as much as its one round of trades.
SWEEPS = 2


class MixtureState(NamedTuple):
    """The state of `MixtureGibbs`. `z` has the model's own latent sites, unconstrained, and follows
    from the other fields."""

    z: dict[str, Array]
    hmc_state: Any
    rng_key: Array
    positions: Array
    log_masses: Array
    labels: Array
    tuning: Tuning


def _move_slots(key: Array, model: Conditional, tuning: Tuning, now: Slots) -> tuple[Slots, Array]:
    """A glide, the sweeps, and a round of trades; and the chance of accepting the glide."""
    glide_key, sweep_key, trade_key, prior_key = variates.split(key, 4)
    drawn = jax.vmap(model.prior_draw)(variates.split(prior_key, SWEEPS + 1))
    metric, settling = tuning.metric, tuning.settling > 0

    def step(now: Slots, given: tuple[Array, Array]) -> tuple[Slots, None]:
        return sweep(given[0], model, metric, now, given[1], settling), None

    moved, chance = glide(glide_key, model, metric, now, tuning.length)
    now = either(settling, now, moved)
    now, _ = lax.scan(step, now, (variates.split(sweep_key, SWEEPS), drawn[:SWEEPS]))
    traded = trade_guests(trade_key, model, metric, now, drawn[SWEEPS])
    return either(settling, now, traded), chance


class MixtureGibbs(MCMCKernel):
    """The kernel for one chain of a mixture that has this layout, with its weights
    reparametrized."""

    sample_field = "z"

    def __init__(self, inner_kernel: HMC, layout: Layout) -> None:
        self.model, self.layout = inner_kernel.model, layout
        self._strategy = init_strategy_of(inner_kernel)
        self._rest = Rest(inner_kernel, layout)

    def _conditional(self, state: MixtureState, args: Any, kwargs: Any) -> Conditional:
        held = Held.still(state.positions, state.log_masses, state.labels)
        others = self._rest.values(state.hmc_state, held, (args, kwargs))
        model = handlers.substitute(functools.partial(self.model, *args, **kwargs), others)
        return Conditional(model, self.layout, state.positions, state.log_masses)

    def _with_sites(self, key: Array, state: MixtureState, args: Any, kwargs: Any) -> MixtureState:
        latents = self._conditional(state, args, kwargs).masses.latents(key, state.log_masses)
        z = own_sites(state.hmc_state)
        z |= {f"{self.layout.weights}_{name}": x for name, x in latents.items()}
        return state._replace(z=z | unpacked(self.layout, state.positions))

    @broadcasting()
    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> MixtureState:
        trace_key, label_key, inner_key, site_key, later = jax.random.split(rng_key, 5)
        layout, init_params = self.layout, init_params or {}
        model = functools.partial(self.model, *model_args, **model_kwargs)
        sites = first_trace(trace_key, model, layout, self._strategy, init_params)
        latent = {name: site for name, site in sites.items() if is_latent(site)}
        if unknown := sorted(init_params.keys() - latent.keys()):
            raise ValueError(f"init_params may have the sites {list(latent)}, got {unknown}.")
        free = {name: unconstrained(site) for name, site in latent.items()}
        positions = packed(layout, free)
        masses = Masses.of(layout.weights, sites)
        log_masses = masses.from_latents(Masses.latents_in(layout.weights, sites))

        values = {name: site["value"] for name, site in latent.items()}
        start = Conditional(handlers.substitute(model, values), layout, positions, log_masses)
        logs, log_priors = start.terms(positions)
        if placed := bool(init_params.keys() & layout.sites.keys()):
            nearest = jnp.argmax(logs + log_masses, axis=1).astype(jnp.int32)
            labels = jnp.where(start.counted, nearest, layout.level)
        else:
            labels = first_labels(label_key, start.rows, start.counted, log_masses)
        own = {*layout.sites, f"{layout.weights}_last", f"{layout.weights}_arrivals"}
        others = {name: x for name, x in free.items() if name not in own}
        held = Held.still(positions, log_masses, labels)
        inner = self._rest.init(inner_key, num_warmup, others, held, (model_args, model_kwargs))

        possible = jnp.isfinite(jnp.max(logs, axis=1)).all() & jnp.isfinite(log_priors).all()
        possible &= jnp.isfinite(log_masses).all()
        inner = inner._replace(potential_energy=nan_unless(possible, inner.potential_energy))
        log_masses = nan_unless(jnp.isfinite(inner.potential_energy), log_masses)
        tuning = Tuning.first(labels, positions, num_warmup, placed)
        state = MixtureState({}, inner, later, positions, log_masses, labels, tuning)
        return self._with_sites(site_key, state, model_args, model_kwargs)

    @broadcasting()
    def sample(self, state: MixtureState, model_args: Any, model_kwargs: Any) -> MixtureState:
        model = self._conditional(state, model_args, model_kwargs)
        with repeated(True):
            slot_key, rest_key, site_key, later = variates.split(state.rng_key, 4)
            tuning = state.tuning.measured(model, state.positions, state.labels)
            now = Slots(state.positions, weigh(model, state.log_masses), state.labels)
            (positions, weighed, labels), chance = _move_slots(slot_key, model, tuning, now)

        held = Held.still(positions, weighed.log_masses, labels)
        call = (model_args, model_kwargs)
        inner, positions, log_masses = self._rest.step(
            rest_key, state.hmc_state, held, tuning.metric, call
        )
        state = MixtureState({}, inner, later, positions, log_masses, labels, tuning.after(chance))
        return self._with_sites(site_key, state, model_args, model_kwargs)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Any], Any]:
        return functools.partial(
            constrain_fn, self.model, model_args, model_kwargs, return_deterministic=True
        )
