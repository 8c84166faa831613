"""Inference through a representation's own latent variables."""

import functools
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Distribution, constraints
from numpyro.infer.reparam import Reparam

from ..arguments.batching import over_batch, over_events
from ..arguments.checks import is_traced
from ..arguments.conditions import is_valid
from ..backend.compiling import broadcasting, compiled
from ..backend.unstable import being_enumerated, unwrap
from ..numerics.incomplete_gamma import log_gamma_cdf
from ..numerics.precision import nan_unless, real
from ..numerics.variates import Shape
from ..reporting.caller import warn
from ..representations.base import Representation
from ..representations.sites import Latents, Site
from .base import Stackable
from .dirichlet import DirichletProcess
from .discrete import countable_values, integers
from .groups import GammaCoordinates, GroupWeights
from .truncated import Truncated

# A chance of overflow above this changes the prior enough to say so.
NOTABLE_OVERFLOW = 1e-6

Sizes = tuple[int, int]  # level and capacity


def _site(representation: Representation, sizes: Sizes, name: str) -> Site:
    return next(site for site in representation._sites(*sizes) if site.name == name)


def _event_dims(representation: Representation, sizes: Sizes, latents: Latents) -> dict[str, int]:
    return {name: len(_site(representation, sizes, name).shape) for name in latents}


@functools.partial(compiled, static=(0, 1))
def _sample(
    sizes: Sizes, name: str, keys: Array, representation: Representation, earlier: Latents
) -> Array:
    def one(parts: tuple[Array, Representation], earlier: Latents) -> Array:
        return _site(parts[1], sizes, name).sample(*parts, earlier)

    return over_events(
        one, (keys, representation), earlier, _event_dims(representation, sizes, earlier)
    )


@functools.partial(compiled, static=(0, 1))
def _log_prob(sizes: Sizes, name: str, representation: Representation, latents: Latents) -> Array:
    def one(representation: Representation, latents: Latents) -> Array:
        site = _site(representation, sizes, name)
        value = latents[name]
        terms = site.log_prob(value, representation, latents)
        if site.values is not None:
            terms = jnp.where((value >= 0) & (value < site.values), terms, -jnp.inf)
        return jnp.sum(terms)

    return over_events(one, representation, latents, _event_dims(representation, sizes, latents))


@functools.partial(compiled, static=(0,))
def _assemble(sizes: Sizes, representation: Representation, latents: Latents) -> Array:
    def one(representation: Representation, latents: Latents) -> Array:
        return nan_unless(is_valid(representation), representation._assemble(latents, *sizes))

    return over_events(one, representation, latents, _event_dims(representation, sizes, latents))


@functools.partial(compiled, static=(0,))
def _overflow_chance(sizes: Sizes, representation: Representation) -> Array:
    def one(representation: Representation) -> Array:
        return jnp.exp(log_gamma_cdf(real(sizes[1] + 1), representation._log_count(real(sizes[0]))))

    return over_batch(one, jax.lax.stop_gradient(representation))


class _Latent(Stackable):
    """One `Site`, for every member of a batch. The batch's last `joined` axes count as events."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    pytree_data_fields = ("representation", "earlier")
    pytree_aux_fields = ("sizes", "name", "members", "joined", "normalized")

    def __init__(
        self, source: Truncated, site: Site, earlier: Latents, members: Shape, joined: int
    ) -> None:
        self.representation, self.sizes = source.representation, (source.level, source.capacity)
        self.name, self.members, self.joined = site.name, members, joined
        self.normalized = source._normalized
        self.earlier = {name: earlier[name] for name in site.depends_on}
        split = len(members) - joined
        super().__init__(members[:split], members[split:] + site.shape, None)

    def _values(self) -> int | None:
        return _site(self.representation, self.sizes, self.name).values

    @property
    def support(self) -> constraints.Constraint:
        if (values := self._values()) is None:
            return constraints.independent(constraints.real, self.event_dim)
        return integers(values - 1, self.event_dim)

    @property
    def has_enumerate_support(self) -> bool:
        return self._values() is not None

    @property
    def has_rsample(self) -> bool:
        return self._values() is None

    def enumerate_support(self, expand: bool = True) -> Array:
        if being_enumerated():
            raise ValueError(
                f"The latent variable {self.name!r} of {type(self.representation).__name__} cannot "
                "be enumerated. Use DiscreteHMCGibbs(NUTS(model)), or Exchangeable or Bondesson."
            )
        return countable_values(self._values() or 0, self, expand)

    def _sample(self, key: Array, shape: Shape) -> Array:
        keys = jax.random.split(key, (*shape, *self.members))
        return _sample(self.sizes, self.name, keys, self.representation, self.earlier)

    def _log_prob(self, value: Array) -> Array:
        latents = {**self.earlier, self.name: value}
        terms = _log_prob(self.sizes, self.name, self.representation, latents)
        return jnp.sum(terms, axis=tuple(range(-self.joined, 0)))


def truncation_behind(law: object, slots: int) -> Representation | None:
    """If a site's law is that of a latent variable of a truncation with this many slots, its
    representation; and else None."""
    found = isinstance(law, _Latent) and law.representation._slots(*law.sizes) == slots
    return cast(_Latent, law).representation if found else None


class CRMReparam(Reparam):
    """Sample the latent variables of a truncation or of `GroupWeights`, in place of its weights.

    The site becomes deterministic, and gains sites whose names start with its own. `Exchangeable`,
    `Compensated`, `InverseLevy` and `Bondesson` have continuous ones alone, and run under NUTS and
    SVI. The others have acceptances or a count too, and run under `DiscreteHMCGibbs`.

    A count is conditioned on fitting in `capacity`. The site `<name>_overflow` records the prior
    chance that it would not: check that it stays small.

    Example:
        >>> @numpyro.handlers.reparam(config={"log_w": CRMReparam()})
        ... def model():
        ...     numpyro.sample("log_w", TruncatedNCRM(crm.Bondesson(crm.GammaProcess(1, 1)), 10))
        >>> list(numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace())
        ['log_w_log_gaps', 'log_w_marks', 'log_w']
    """

    def _source(self, law: Distribution) -> Distribution:
        """The law whose latent variables are sampled."""
        return law._truncation() if isinstance(law, DirichletProcess) and not law.sticks else law

    def __call__(self, name: str, fn: Distribution, obs: Array | None) -> tuple[None, Array]:
        source, members, event_dim = unwrap(self, fn)
        source = self._source(source)
        if not isinstance(source, Truncated | GroupWeights) or obs is not None:
            raise ValueError(
                f"CRMReparam needs the site {name!r} to be an unobserved TruncatedCRM, "
                "TruncatedNCRM, GroupWeights or DirichletProcess without sticks, got "
                f"{'an observed ' * (obs is not None)}{type(source).__name__}. Take it out of the "
                "config."
            )
        if isinstance(source, GroupWeights):
            gammas = GammaCoordinates(source, members)
            return None, gammas.assemble(
                numpyro.sample(f"{name}_gammas", gammas.to_event(event_dim - 1))
            )
        representation, sizes = source.representation, (source.level, source.capacity)
        latents: Latents = {}
        for site in representation._sites(*sizes):
            law = _Latent(source, site, latents, members, event_dim - 1)
            latents[site.name] = numpyro.sample(f"{name}_{site.name}", law)
        if representation._has_capacity:
            chance = numpyro.deterministic(
                f"{name}_overflow", _overflow_chance(sizes, representation)
            )
            if not is_traced(chance) and np.max(chance) > NOTABLE_OVERFLOW:
                warn(
                    f"capacity {source.capacity} cuts {np.max(chance):.2g} of the prior of the "
                    f"site {name!r}. Raise it."
                )
        with broadcasting():
            return None, source._finish(_assemble(sizes, representation, latents))
