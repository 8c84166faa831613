"""The kernel of a mixture: sweeps, splits and merges, and then the inner kernel for the rest."""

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
from .metric import Metric
from .pairs import trade_guests
from .start import first_labels, first_trace
from .sweep import Slots, sweep, weigh

# A draw takes so many sweeps. Together they cost about as much as its one round of trades.
SWEEPS = 2
# In so many first draws of the warm-up the slots settle on their first rows.
SETTLING = 15
ACCEPTED = 0.65
# The keyword by which the inner kernel's model gets the slots.
GIVEN = "_slots"


class MixtureState(NamedTuple):
    """`z` has the model's own latent sites, unconstrained, and follows from the other fields.
    `settling` and `warmup` count the draws that are left of each."""

    z: dict[str, Array]
    hmc_state: Any
    rng_key: Array
    positions: Array
    log_masses: Array
    labels: Array
    metric: Metric
    length: Array  # of a glide's steps
    settling: Array
    warmup: Array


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
        labels = first_labels(label_key, start.rows, start.counted, log_masses)
        own = {*layout.sites, f"{layout.weights}_last", f"{layout.weights}_arrivals"}
        others = {name: x for name, x in free.items() if name not in own}
        others[_stretch_site(layout)] = real(0.0)
        given = self._given(model_kwargs, positions, log_masses, labels)
        inner = self._inner.init(inner_key, num_warmup, others, model_args, given)

        logs, log_priors = start.terms(positions)
        possible = jnp.isfinite(jnp.max(logs, axis=1)).all() & jnp.isfinite(log_priors).all()
        inner = inner._replace(potential_energy=nan_unless(possible, inner.potential_energy))
        log_masses = nan_unless(jnp.isfinite(inner.potential_energy), log_masses)
        settling = 0 if init_params.keys() & layout.sites.keys() else min(SETTLING, num_warmup // 4)
        metric = Metric.unmeasured(labels, positions)
        stages = jnp.int32(settling), jnp.int32(max(num_warmup, 1))
        state = MixtureState({}, inner, later, positions, log_masses, labels, metric, real(1.0), *stages)
        return self._with_sites(site_key, state, model_args, model_kwargs)

    def _move_slots(self, key: Array, state: MixtureState, model: Conditional) -> tuple[Slots, Array]:
        keys, prior_keys = variates.split(key, 2 * SWEEPS + 4).reshape(2, -1)
        drawn, settling = jax.vmap(model.prior_draw)(prior_keys[:-1]), state.settling > 0

        def step(now: Slots, given: tuple[Array, Array]) -> tuple[Slots, None]:
            return sweep(given[0], model, state.metric, now, given[1], settling), None

        now = Slots(state.positions, weigh(model, state.log_masses), state.labels)
        moved, chance = glide(keys[-1], model, state.metric, now, state.length)
        now, _ = lax.scan(step, either(settling, now, moved), (keys[:SWEEPS], drawn[:SWEEPS]))
        traded = trade_guests(keys[-2], model, state.metric, now, drawn[-1])
        return either(settling, now, traded), chance

    @broadcasting()
    def sample(self, state: MixtureState, model_args: Any, model_kwargs: Any) -> MixtureState:
        model = self._conditional(state, model_args, model_kwargs)
        with repeated(True):
            slot_key, site_key, later = variates.split(state.rng_key, 3)
            metric = lax.cond(
                state.warmup > 0,
                lambda: state.metric.measured(model, state.positions, state.labels),
                lambda: state.metric,
            )
            slots, chance = self._move_slots(slot_key, state._replace(metric=metric), model)

        log_masses, stretch = slots.weighed.log_masses, _stretch_site(self.layout)
        given = self._given(model_kwargs, slots.positions, log_masses, slots.labels)
        inner = state.hmc_state
        if len(inner.z) > 1:
            inner = self._inner.refresh(inner, model_args, given)
            inner = self._inner.sample(inner, model_args, given)
            log_masses, _ = stretched(log_masses, jnp.sum(model.counted), inner.z[stretch])
            inner = inner._replace(z=inner.z | {stretch: real(0.0)})
        tuning = (state.warmup > 0) & ~(state.settling > 0)
        length = jnp.minimum(state.length * jnp.exp(tuning * 0.1 * (chance - ACCEPTED)), 3.0)
        stages = (jnp.maximum(left - 1, 0) for left in (state.settling, state.warmup))
        state = MixtureState({}, inner, later, slots.positions, log_masses, slots.labels, metric, length, *stages)
        return self._with_sites(site_key, state, model_args, model_kwargs)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Any], Any]:
        return functools.partial(
            constrain_fn, self.model, model_args, model_kwargs, return_deterministic=True
        )
