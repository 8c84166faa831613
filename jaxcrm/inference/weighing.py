"""The importance weights that turn a truncated posterior into the whole one.

A draw is continued: the later atoms, and the other variables of their slots, come from the prior.
Its weight is the ratio of the model's densities, less the terms of what was drawn from the prior.
The idea is that of Griffin's (2016) adaptive truncation.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro import handlers
from numpyro.infer.util import compute_log_probs
from numpyro.primitives import Messenger

from ..distributions.sites import TraceSite, is_latent, unwrapped
from ..numerics.precision import real
from .continuation import Drawn, Weights, among_leading, leading, weights_behind
from .outline import BoundModel, Growth, Summed, by_entry, zeros_for

Values = Mapping[str, Array]

# One call continues a draw this many times.
CONTINUATIONS = 4


class WithWeights(Messenger):
    """Give the library's weights these values, and leave their prior out of the density."""

    def __init__(self, model: BoundModel, weights: Callable[[str, Weights], Array]) -> None:
        super().__init__(model)
        self.weights, self.found = weights, dict[str, Array]()

    def process_message(self, msg: dict[str, Any]) -> None:
        if is_latent(msg) and (behind := weights_behind(msg["name"], unwrapped(msg)[0])):
            if behind[0] not in self.found:
                self.found[behind[0]] = self.weights(*behind)
            msg["value"], msg["fn"] = zeros_for(msg), msg["fn"].mask(False)
        if msg["type"] in ("sample", "deterministic") and msg["name"] in self.found:
            msg["value"] = self.found[msg["name"]]


class _Grown(Messenger):
    """Give sites their old entries, and new ones from the prior that the density leaves out."""

    def __init__(self, model: BoundModel, key: Array, old: Values) -> None:
        super().__init__(model)
        self.old = old
        self.keys = dict(zip(old, jax.random.split(key, len(old)), strict=True))

    def process_message(self, msg: dict[str, Any]) -> None:
        if not (is_latent(msg) and msg["name"] in self.old):
            return
        old, shape = self.old[msg["name"]], zeros_for(msg).shape
        law = by_entry(unwrapped(msg)[0])
        entries = len(shape) - law.event_dim
        law = law.expand(shape[:entries])
        fresh = law.sample(self.keys[msg["name"]])
        msg["value"] = fresh.at[leading(old.shape)].set(old.astype(fresh.dtype))
        counted = law.mask(among_leading(old.shape[:entries], shape[:entries]))
        msg["fn"] = counted.to_event(msg["fn"].event_dim - law.event_dim)


def log_terms(model: BoundModel, values: Values, summed: Summed) -> dict[str, Array]:
    """The model's log density: by site and entry, or in one sum if sites are summed out."""
    if not summed.names:
        return compute_log_probs(model, (), {}, dict(values), sum_log_prob=False)[0]
    from numpyro.contrib import funsor  # an optional package

    enumerated = funsor.enum(summed.marked(model), first_available_dim=-summed.depth - 1)
    return {"all": funsor.log_density(enumerated, (), {}, dict(values))[0]}


def _difference(new: dict[str, Array], old: dict[str, Array]) -> Array:
    """The change in the log density. It subtracts entry by entry where it can, as float32 rounds a
    sum over many observations."""
    total = real(0.0)
    for name, terms in new.items():
        same = jnp.shape(terms) == jnp.shape(old[name])
        total += jnp.sum(terms - old[name]) if same else jnp.sum(terms) - jnp.sum(old[name])
    return total


class Weighed(NamedTuple):
    """The logs of one draw's importance weights."""

    continued: Array  # the weight of each continuation
    lifted: Array  # the weight if the slots only gained the mass that they drop, if they drop any
    shifted: Array  # the change in the density when every slot moves one place on
    size: Array  # the sum of the sizes of the density's terms


class Weigher(NamedTuple):
    """Weighs a draw of a model at its level against the same model at a higher one."""

    short: BoundModel
    long: BoundModel
    growth: Growth
    summed: Summed

    def __call__(self, key: Array, draw: Values) -> Weighed:
        past_key, lift_key, later_key = jax.random.split(key, 3)
        kinds, drawn = self._read(draw)
        keys = jax.random.split(past_key, len(drawn))
        past = {x: kinds[x].past(key, drawn[x]) for x, key in zip(drawn, keys, strict=True)}
        weights = {name: x.log_weights for name, x in drawn.items()}
        others = {name: x for name, x in draw.items() if not self.growth.short[name].weights}
        terms = self._terms(weights, others)

        continued = functools.partial(self._log_weight, self.long, self.growth, past, others, terms)
        lifted = real(-jnp.inf)
        if any(kind.drops_mass() for kind in kinds.values()):
            in_place = Growth(self.growth.short, self.growth.short)
            lifted = self._log_weight(self.short, in_place, past, others, terms, lift_key)
        shifted = real(0.0)
        if weights:
            shifted = _difference(self._terms(self._shifted(weights), self._shifted(others)), terms)
        return Weighed(
            lax.map(continued, jax.random.split(later_key, CONTINUATIONS)),
            lifted,
            shifted,
            sum(jnp.sum(jnp.abs(x)) for x in terms.values()) + real(0.0),
        )

    def _read(self, draw: Values) -> tuple[dict[str, Weights], dict[str, Drawn]]:
        def value_for(site: TraceSite) -> Array | None:
            if not is_latent(site):
                return None
            return zeros_for(site) if site["name"] in self.summed.names else draw.get(site["name"])

        sites = handlers.trace(handlers.substitute(self.short, substitute_fn=value_for)).get_trace()
        kinds = {}
        drawn = {name: Drawn(sites[name]["value"], {}) for name in self.growth.weights()}
        for name, site in sites.items():
            if is_latent(site) and (behind := weights_behind(name, unwrapped(site)[0])):
                owner, kinds[behind[0]] = behind
                if name != owner:
                    drawn[owner].latents[name.removeprefix(f"{owner}_")] = site["value"]
        return kinds, drawn

    def _terms(self, weights: Values, others: Values) -> dict[str, Array]:
        return log_terms(
            WithWeights(self.short, lambda name, _: weights[name]), others, self.summed
        )

    def _shifted(self, values: Values) -> Values:
        axes = {name: self.growth.axes(name) for name in values}
        return {name: jnp.roll(x, 1, axes[name]) if axes[name] else x for name, x in values.items()}

    def _log_weight(
        self,
        model: BoundModel,
        growth: Growth,
        past: Mapping[str, Any],
        others: Values,
        terms: dict[str, Array],
        key: Array,
    ) -> Array:
        other_key, *keys = jax.random.split(key, 1 + len(past))
        changes = []

        def weights(name: str, kind: Weights) -> Array:
            old = growth.short[name].shape
            new = growth.long[name].shape
            log_weights, change = kind.continued(keys.pop(), past[name], old, new)
            changes.append(change)
            return log_weights

        grown = {name: x for name, x in others.items() if growth.axes(name)}
        same = {name: x for name, x in others.items() if name not in grown}
        continued = _Grown(WithWeights(model, weights), other_key, grown)
        return _difference(log_terms(continued, same, self.summed), terms) + sum(changes)
