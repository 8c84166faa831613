"""The kernel of a mixture: the moves of the slots, and then the inner kernel for the rest."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jax import Array, lax
from numpyro import handlers
from numpyro.distributions import ImproperUniform, constraints
from numpyro.infer import HMC
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn

from ...backend.compiling import broadcasting
from ...backend.platforms import repeated
from ...backend.precision import nan_unless, real
from ...backend.unstable import init_strategy_of
from ...numerics import variates
from ...numerics.moves import either
from ..sites import is_latent
from .conditional import (
    Conditional,
    counts_of,
    model_of_the_rest,
    packed,
    unconstrained,
    unpacked,
)
from .glide import glide
from .layout import Layout
from .masses import Masses, stretched
from .pairs import trade_guests
from .start import first_labels, first_trace
from .sweep import Slots, sweep, weigh
from .tuning import Tuning

# A draw takes so many sweeps. Together they cost about as much as its one round of trades.
SWEEPS = 2
# The keyword by which the inner kernel's model gets the slots.
GIVEN = "_slots"


class MixtureState(NamedTuple):
    """`z` has the model's own latent sites, unconstrained, and follows from the other fields."""

    z: dict[str, Array]
    hmc_state: Any
    rng_key: Array
    positions: Array
    log_masses: Array
    labels: Array
    tuning: Tuning


def _stretch_site(layout: Layout) -> str:
    return f"{layout.weights}_stretch"


def _inner_model(layout: Layout, model: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
    """A process's parameters are held in place by its many light masses, of which the data say
    nothing. So the inner kernel may stretch those too, by a step that starts from 0."""
    positions, log_masses, labels, counts = kwargs.pop(GIVEN)
    stretch = numpyro.sample(_stretch_site(layout), ImproperUniform(constraints.real, (), ()))
    log_masses, log_jacobian = stretched(log_masses, jnp.sum(counts), stretch)
    numpyro.factor(f"{_stretch_site(layout)}_jacobian", log_jacobian)
    call = functools.partial(model, *args, **kwargs)
    model_of_the_rest(call, layout, positions, log_masses, labels, counts)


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
    """For one chain of a model that has this layout, with its weights reparametrized."""

    sample_field = "z"

    def __init__(self, inner_kernel: HMC, layout: Layout) -> None:
        self.model, self.layout = inner_kernel.model, layout
        self._inner = inner_kernel.wrap_model(
            lambda model: functools.partial(_inner_model, layout, model)
        )

    def _given(self, kwargs: Any, positions: Array, log_masses: Array, labels: Array) -> Any:
        counts = counts_of(labels, self.layout.level)
        return kwargs | {GIVEN: (positions, log_masses, labels, counts)}

    def _conditional(self, state: MixtureState, args: Any, kwargs: Any) -> Conditional:
        given = self._given(kwargs, state.positions, state.log_masses, state.labels)
        others = self._inner.get_constrain_fn(args, given)(state.hmc_state.z)
        model = handlers.substitute(functools.partial(self.model, *args, **kwargs), others)
        return Conditional(model, self.layout, state.positions, state.log_masses)

    def _with_sites(self, key: Array, state: MixtureState, args: Any, kwargs: Any) -> MixtureState:
        latents = self._conditional(state, args, kwargs).masses.latents(key, state.log_masses)
        z = {name: x for name, x in state.hmc_state.z.items() if name != _stretch_site(self.layout)}
        z |= {f"{self.layout.weights}_{name}": x for name, x in latents.items()}
        return state._replace(z=z | unpacked(self.layout, state.positions))

    @broadcasting()
    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> MixtureState:
        trace_key, label_key, inner_key, site_key, later = jax.random.split(rng_key, 5)
        layout, init_params = self.layout, init_params or {}
        model = functools.partial(self.model, *model_args, **model_kwargs)
        sites = first_trace(trace_key, model, layout, init_strategy_of(self._inner), init_params)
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
        others[_stretch_site(layout)] = real(0.0)
        given = self._given(model_kwargs, positions, log_masses, labels)
        inner = self._inner.init(inner_key, num_warmup, others, model_args, given)

        possible = jnp.isfinite(jnp.max(logs, axis=1)).all() & jnp.isfinite(log_priors).all()
        inner = inner._replace(potential_energy=nan_unless(possible, inner.potential_energy))
        log_masses = nan_unless(jnp.isfinite(inner.potential_energy), log_masses)
        tuning = Tuning.first(labels, positions, num_warmup, placed)
        state = MixtureState({}, inner, later, positions, log_masses, labels, tuning)
        return self._with_sites(site_key, state, model_args, model_kwargs)

    @broadcasting()
    def sample(self, state: MixtureState, model_args: Any, model_kwargs: Any) -> MixtureState:
        model = self._conditional(state, model_args, model_kwargs)
        with repeated(True):
            slot_key, site_key, later = variates.split(state.rng_key, 3)
            tuning = state.tuning.measured(model, state.positions, state.labels)
            now = Slots(state.positions, weigh(model, state.log_masses), state.labels)
            (positions, weighed, labels), chance = _move_slots(slot_key, model, tuning, now)

        inner, log_masses, stretch = state.hmc_state, weighed.log_masses, _stretch_site(self.layout)
        if inner.z.keys() != {stretch}:
            given = self._given(model_kwargs, positions, log_masses, labels)
            inner = self._inner.refresh(inner, model_args, given)
            inner = self._inner.sample(inner, model_args, given)
            log_masses, _ = stretched(log_masses, jnp.sum(model.counted), inner.z[stretch])
            inner = inner._replace(z=inner.z | {stretch: real(0.0)})
        state = MixtureState({}, inner, later, positions, log_masses, labels, tuning.after(chance))
        return self._with_sites(site_key, state, model_args, model_kwargs)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Any], Any]:
        return functools.partial(
            constrain_fn, self.model, model_args, model_kwargs, return_deterministic=True
        )
