"""Whether a model is a mixture whose slots can move apart from each other, and by which sites."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import handlers
from numpyro.distributions import biject_to

from ...arguments.checks import is_traced
from ...backend.compiling import (
    compiled_briefly,
)
from ...backend.unstable import eagerly, eval_provenance
from ...numerics.precision import real
from ...numerics.variates import Shape
from ...representations.exchangeable import Exchangeable
from ..reparam import _Latent
from ..rows import differ
from ..sites import TraceSite, is_latent, mixture_at, unwrapped
from .observed import component_log_probs, counted_rows, logits_of

Model = Callable[[], Any]

# The logits are tried on log-weights down to this, which shows any floor that could matter.
LOWEST_TRIED = -30.0


class SlotSite(NamedTuple):
    """The axis that runs over the slots, and the shape of one slot's unconstrained entries."""

    axis: int
    shape: Shape


class Layout(NamedTuple):
    """Where a model keeps its mixture, its weights and each slot's variables. Given the labels, the
    model's density has one factor for each slot's entries of `sites`."""

    mixture: str
    weights: str
    level: int
    rows: int
    sites: dict[str, SlotSite]
    shares: bool  # whether the components depend on other latent sites too


def by_slot(terms: Array, axis: int) -> Array:
    return jnp.moveaxis(terms, axis, 0).reshape(terms.shape[axis], -1).sum(1)


def _trace(model: Model, values: Mapping[str, Array]) -> dict[str, TraceSite]:
    return handlers.trace(handlers.substitute(model, values)).get_trace()


def _trace_at_random(model: Model, seed: int) -> dict[str, TraceSite]:
    """Trace the model at random values. A site is marked "fixed" if its value cannot be set from
    outside, as inside `scan`."""
    rng = np.random.default_rng(seed)

    def value_for(site: TraceSite) -> Array | None:
        if not is_latent(site):
            return None
        law = site["fn"]
        shape = law.shape(site["kwargs"].get("sample_shape") or ())
        if law.support.is_discrete:
            return jnp.zeros(shape, int)
        transform = biject_to(law.support)
        return transform(real(rng.uniform(-1, 1, transform.inverse_shape(shape))))

    noted = handlers.infer_config(model, lambda site: {"fixed": site["value"] is not None})
    given = handlers.substitute(handlers.seed(noted, 0), substitute_fn=value_for)
    return handlers.trace(given).get_trace()


def _slot_site(site: TraceSite, level: int) -> SlotSite | None:
    """Find the slots' axis of a site: that of their plate, or else the first axis of their
    length."""
    law, factors = unwrapped(site)
    if factors or site["infer"]["fixed"] or isinstance(law, _Latent):
        return None
    shape = np.shape(site["value"])
    batch = len(shape) - site["fn"].event_dim
    in_plates = [batch + frame.dim for frame in site["cond_indep_stack"]]
    axes = [x for x in [*in_plates, *range(len(shape) - law.event_dim)] if shape[x] == level]
    if not axes:
        return None
    try:
        jax.eval_shape(law.sample, jax.random.key(0))
    except NotImplementedError:  # an improper prior cannot fill an empty slot
        return None
    unconstrained = list(biject_to(law.support).inverse_shape(shape))
    del unconstrained[axes[0]]
    return SlotSite(axes[0], tuple(unconstrained))


class _Survey(NamedTuple):
    """What is known of a mixture from tracing its model, with nothing computed. `sources` has the
    sites on which each site's density depends."""

    mixture: str
    weights: str
    level: int
    rows: int
    candidates: dict[str, SlotSite]
    sources: dict[str, frozenset[str]]

    def closed(self, names: set[str]) -> set[str]:
        """Keep the sites on which nothing depends but the components and the other kept sites."""
        outside = self.sources.keys() - names - {self.mixture}
        used = {source for name in outside for source in self.sources[name]}
        return self.closed(names - used) if names & used else names


def _scaled_log_prob(site: TraceSite) -> Array:
    return site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"])


def _survey(model: Model) -> _Survey | None:
    sites = _trace_at_random(model, 0)
    latent = {name: site for name, site in sites.items() if is_latent(site)}
    mixtures = [name for name, site in sites.items() if mixture_at(site)]
    if len(mixtures) != 1 or any(site["fn"].support.is_discrete for site in latent.values()):
        return None
    if any(site["type"] == "plate" and site["args"][1] for site in sites.values()):
        return None
    observed = sites[mixtures[0]]
    law = mixture_at(observed)
    level = law.mixture_size
    if observed["scale"] is not None or level < 2 or logits_of(observed).size != level:
        return None
    truncations = [
        name.removesuffix("_last")
        for name, site in latent.items()
        if isinstance(part := site["fn"], _Latent)
        and isinstance(part.representation, Exchangeable)
        and (part.name, part.members, part.sizes[0]) == ("last", (), level)
    ]

    def terms(**values: Array) -> tuple[Array, Array, dict[str, Array]]:
        sites = _trace(model, values)
        logs = {
            name: component_log_probs(x) if name in mixtures else _scaled_log_prob(x)
            for name, x in sites.items()
            if x["type"] == "sample"
        }
        return logits_of(sites[mixtures[0]]), counted_rows(sites[mixtures[0]]), logs

    values = {name: sites[name]["value"] for name in [*latent, *truncations]}
    terms(**values)  # so that the caller's program holds all the data
    of_logits, of_mask, sources = eval_provenance(terms, **values)
    if of_mask or len(of_logits) != 1 or (weights := min(of_logits)) not in truncations:
        return None
    if any(weights in source for source in sources.values()):
        return None
    of_latents = {name: values[name] for name in latent}
    sources[weights] = eval_provenance(lambda **x: _trace(model, x)[weights]["value"], **of_latents)
    found = {name: _slot_site(site, level) for name, site in latent.items()}
    candidates = {name: x for name, x in found.items() if x is not None}
    return _Survey(mixtures[0], weights, level, len(counted_rows(observed)), candidates, sources)


def _halves(level: int) -> np.ndarray:
    """Sets of slots, such that for any two slots some set has the first and not the second."""
    bits = np.arange(level) >> np.arange((level - 1).bit_length())[:, None] & 1
    return np.vstack([bits == 0, bits == 1])


def _tests(model: Model, survey: _Survey, names: list[str]) -> tuple[Array, Array]:
    """Whether the logits are the weights, and whether each site's slots affect only themselves.

    Some slots of one site get other values, or NaN, which spreads through any arithmetic.
    """
    first, second = (
        {name: x["value"] for name, x in _trace_at_random(model, seed).items() if is_latent(x)}
        for seed in (0, 1)
    )
    log_weights = jax.nn.log_softmax(real(np.linspace(0, LOWEST_TRIED, survey.level)))
    first[survey.weights] = log_weights

    def terms(values: dict[str, Array]) -> Array:
        sites = _trace(model, values)
        priors = [
            by_slot(unwrapped(sites[x])[0].log_prob(values[x]), survey.candidates[x].axis)
            for x in names
        ]
        return jnp.vstack([component_log_probs(sites[survey.mixture]), *priors])

    def spreads(trial: tuple[Array, Array, Array]) -> Array:
        index, slots, spoilt = trial
        values = dict(first)
        for place, name in enumerate(names):
            later_axes = first[name].ndim - 1 - survey.candidates[name].axis
            changed = (slots & (index == place)).reshape(-1, *[1] * later_axes)
            values[name] = jnp.where(changed, second[name] + spoilt, first[name])
        return jnp.any(differ(terms(values), before) & ~slots)

    before, halves = terms(first), _halves(survey.level)
    index, half, kind = np.indices((len(names), len(halves), 2)).reshape(3, -1)
    spread = lax.map(spreads, (index, halves[half], real(np.array([0, np.nan])[kind])))
    logits = logits_of(_trace(model, first)[survey.mixture])
    return ~differ(logits, log_weights).any(), ~spread.reshape(len(names), -1).any(1)


def _has_forward_derivatives(model: Model, mixture: str, names: list[str]) -> bool:
    """Whether the model has forward-mode derivatives. A function with a `custom_vjp` has none."""

    def slopes() -> Any:
        sites = _trace_at_random(model, 0)
        values = {name: x["value"] for name, x in sites.items() if is_latent(x)}

        def terms(own: dict[str, Array]) -> Any:
            sites = _trace(model, values | own)
            priors = [sites[name]["fn"].log_prob(own[name]) for name in names]
            return component_log_probs(sites[mixture]), priors

        own = {name: values[name] for name in names}
        return jax.jvp(terms, (own,), (own,))

    try:
        jax.jit(slopes).lower()
    except TypeError:
        return False
    return True


def layout_of(model: Model) -> Layout | None:
    """Find the `Layout` of a model's mixture. It is None if no slot can move by itself, or if the
    data are traced, so that this cannot be tested."""
    surveys: list[_Survey | None] = []
    data = jax.make_jaxpr(lambda: surveys.append(_survey(model)))().consts
    if (survey := surveys[0]) is None or is_traced(data):
        return None
    names = sorted(survey.closed(set(survey.candidates)))
    if not (names and _has_forward_derivatives(model, survey.mixture, names)):
        return None
    with eagerly(), jax.debug_nans(False):
        plain, apart = jax.device_get(compiled_briefly(lambda: _tests(model, survey, names))())
    passed = survey.closed({name for name, ok in zip(names, apart, strict=True) if ok})
    if not (plain and passed & survey.sources[survey.mixture]):
        return None
    sites = {name: survey.candidates[name] for name in names if name in passed}
    shares = bool(survey.sources[survey.mixture] - passed)
    return Layout(survey.mixture, survey.weights, survey.level, survey.rows, sites, shares)
