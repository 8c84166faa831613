"""A model's log density, row by row, as a function of one latent `LikelihoodProcess` site."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import handlers
from numpyro.distributions import Independent

from ..backend.unstable import eval_provenance, gibbs
from ..likelihoods import Categorical
from ..numerics.precision import real
from .sites import TraceSite, unwrapped

# Two runs of one program on one row agree to this, even where a GPU adds in another order.
ROUNDING = 1e-4


def _terms(site: TraceSite) -> tuple[Array, int]:
    """A site's log densities, and how many of their axes `to_event` would have summed."""
    law = site["fn"]
    while isinstance(law, Independent):
        law = law.base_dist
    terms = law.log_prob(site["value"])
    joined = site["fn"].event_dim - law.event_dim
    scale = 1.0 if site["scale"] is None else site["scale"]
    return terms * jnp.reshape(scale, np.shape(scale) + (1,) * joined), joined


def differ(first: Array, second: Array) -> Array:
    return ~jnp.isclose(first, second, ROUNDING, ROUNDING, equal_nan=True)


def has_counts(site: TraceSite) -> bool:
    """Whether a row has a count for each slot, and not the index of one."""
    return not isinstance(unwrapped(site)[0].likelihood, Categorical)


def refusal(name: str, other: str, why: str) -> ValueError:
    return ValueError(
        f"SlotGibbs needs the rows of {name!r} to be independent given the other sites, and the "
        f"site {other!r} {why}. If each of its terms uses one row, put it in the rows' plate. If "
        "not, use DiscreteHMCGibbs."
    )


class RowDensities:
    """A model's log density by row, as a function of one site. `kwargs` fixes every other latent
    site. Values have the shape (rows, slots) here."""

    def __init__(
        self, model: Callable[..., Any], args: Any, kwargs: Any, name: str, value: Array
    ) -> None:
        self._call, self.name, self.shape = (model, args, kwargs), name, value.shape
        site = self._trace(value)[name]
        self.law = unwrapped(site)[0]
        self.slots, self.largest = value.shape[-1] if has_counts(site) else 1, self.law._largest()
        batch = value.ndim - site["fn"].event_dim
        plates = {batch + frame.dim: frame.name for frame in site["cond_indep_stack"]}
        sizes = value.shape[:-1] if has_counts(site) else value.shape
        self._axes = [(plates.get(axis), size) for axis, size in enumerate(sizes) if size > 1]

        def every_term(value: Array) -> dict[str, Array]:
            sites = self._trace(value).items()
            return {name: _terms(site)[0] for name, site in sites if site["type"] == "sample"}

        sources = eval_provenance(every_term, value=jax.ShapeDtypeStruct(value.shape, value.dtype))
        self._affected = [name for name, source in sources.items() if source]

    def _trace(self, value: Array) -> Any:
        model, args, kwargs = self._call
        given = gibbs("with_conditioning")(kwargs, {self.name: value.reshape(self.shape)})
        return handlers.trace(model).get_trace(*args, **given)

    def _by_row(self, site: TraceSite) -> Array:
        """Sum a site's log densities for each row. The rows' axis is that of their plate, or else
        the first axis of their length."""
        terms, joined = _terms(site)
        dims = {frame.name: terms.ndim - joined + frame.dim for frame in site["cond_indep_stack"]}
        axes: list[int] = []
        for plate, size in self._axes:
            places = [dims[plate]] if plate in dims else range(terms.ndim)
            if not (free := [x for x in places if x not in axes and terms.shape[x] == size]):
                raise refusal(
                    self.name, site["name"], "depends on it, but has no term for each row"
                )
            axes.append(free[0])
        rows = int(np.prod([size for _, size in self._axes]))
        return real(jnp.sum(jnp.moveaxis(terms, axes, range(len(axes))).reshape(rows, -1), axis=1))

    def __call__(self, value: Array) -> Array:
        """The log densities by site and row, for the sites that depend on the value."""
        sites = self._trace(value)
        return jnp.stack([self._by_row(sites[name]) for name in self._affected])

    def ties(self, value: Array) -> dict[str, Array]:
        """For each site, whether a row's terms depend on which of the other rows are changed."""
        rng = np.random.default_rng(0)
        first = value.reshape(-1, self.slots)
        values = 2 if self.largest is None else self.largest + 1
        second = first + rng.integers(values, size=first.shape, dtype=np.int32)
        second = second if self.largest is None else second % values
        kept = rng.random((6, len(first))) < np.array([[1], [0], [0.5], [0.5], [0.5], [0.5]])
        terms = lax.map(self, jnp.where(kept[..., None], first, second))
        tied = differ(terms, jnp.where(kept[:, None], terms[0], terms[1])).any((0, 2))
        return dict(zip(self._affected, tied, strict=True))
