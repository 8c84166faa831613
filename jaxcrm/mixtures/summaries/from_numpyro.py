"""The same summaries for a mixture that NumPyro has fitted."""

import functools
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import ExpandedDistribution, MixtureSameFamily
from numpyro.infer import MCMC

from ...backend.compiling import compiled
from ...backend.members import together
from ...backend.points import choose, group_sums
from ...distributions import DirichletProcess, TruncatedNCRM
from ...inputs.arguments import show
from ...inputs.tables import Table, read_points
from ...numerics import variates
from .draws import AT_A_TIME, Draws
from .fit import Fit


def _terms(_: None, mixture: MixtureSameFamily, x: Array) -> Array:
    return mixture.component_log_probs(x).T


@functools.partial(compiled, static=(3,))
def _assign(key: Array, mixtures: Any, y: Array, level: int) -> tuple[Array, Array]:
    """A draw of the labels for each mixture, and the clusters' sizes."""

    def one(given: tuple[Array, Any]) -> tuple[Array, Array]:
        labels = choose(_terms(None, given[1], y), variates.uniform(given[0], (len(y),)))
        return labels, group_sums(jnp.ones(len(y)), labels, level)

    keys = jax.random.split(key, len(jax.tree.leaves(mixtures)[0]))
    return together(one, (keys, mixtures), level * len(y))


class NumPyroDraws(Draws):
    def __init__(self, y: Table, law: Any, mixtures: Any, scalars: dict[str, np.ndarray]) -> None:
        self.y, self.mixtures, self.hyperparameters = y, mixtures, scalars
        self.terms, self.shared, self.level = _terms, None, law.mixture_size
        self.discrete = law.support.is_discrete
        shape = jax.tree.leaves(mixtures)[0].shape[:2]
        sizes = np.concatenate([sizes for _, sizes in self._assignments(shape[1])]).reshape(
            *shape, -1
        )
        self.last_in_use = np.mean(sizes[..., -1] > 0, axis=1).max()
        self.monitored = {"clusters": np.sum(sizes > 0, axis=-1), "largest cluster": sizes.max(-1)}

    def _assignments(self, draws: int) -> Iterator[tuple[Array, Array]]:
        chains = len(jax.tree.leaves(self.mixtures)[0])
        mixtures, y = self.flat(draws * chains), self.y.values
        size = max(AT_A_TIME // len(y), 1)
        for start in range(0, len(jax.tree.leaves(mixtures)[0]), size):
            part = jax.tree.map(lambda x, rows=slice(start, start + size): x[rows], mixtures)
            yield _assign(jax.random.key(start), part, y, self.level)

    def encode(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        return table.values, np.zeros(len(table.values))

    def labels(self, draws: int) -> Iterator[np.ndarray]:
        return (np.asarray(labels) for labels, _ in self._assignments(draws))

    def labelled(self, most: int) -> tuple[Any, np.ndarray]:
        mixtures, y = self.flat(most), self.y.values
        return mixtures, np.asarray(_assign(jax.random.key(0), mixtures, y, self.level)[0])


def _mixture_at(site: dict[str, Any]) -> Any:
    law = site.get("fn")
    law = law.base_dist if isinstance(law, ExpandedDistribution) else law
    return law if isinstance(law, MixtureSameFamily) and site["is_observed"] else None


def _tracer(model: Callable[..., Any], args: Any, kwargs: Any) -> Callable[[Any], Any]:
    """values ↦ the model's trace, with every point in a plate that would take a minibatch."""

    def trace(values: Mapping[str, Array]) -> Any:
        def substitute(site: dict[str, Any]) -> Any:
            return (
                jnp.arange(site["args"][0]) if site["type"] == "plate" else values.get(site["name"])
            )

        fixed = handlers.substitute(handlers.seed(model, 0), substitute_fn=substitute)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "subsample_size does not match")
            return handlers.trace(fixed).get_trace(*args, **kwargs)

    return trace


def summarize(
    posterior: MCMC | Mapping[str, Any],
    *args: Any,
    model: Callable[..., Any] | None = None,
    site: str | None = None,
    **kwargs: Any,
) -> Fit:
    """The `Fit` of a NumPyro model that observes a `MixtureSameFamily`.

    Args:
        posterior: An `MCMC` that has run, or a dict of draws of every latent site, by draw or by
            chain and draw.
        *args: The model's arguments; keywords are passed on too. An `MCMC` knows its own.
        model: The model, which a dict of draws needs.
        site: The name of the mixture's site, if there are several.
    """
    if isinstance(posterior, MCMC):
        model = model or posterior.sampler.model
        if not args and not kwargs:
            args, kwargs = posterior._args, posterior._kwargs
        posterior = posterior.get_samples(group_by_chain=True)
    if not isinstance(posterior, Mapping) or model is None:
        raise TypeError(
            f"posterior must be an MCMC, or a dict of draws with model=, got {show(posterior)}."
        )
    trace = _tracer(model, args, kwargs)
    sites = trace({})
    names = [name for name in sites if _mixture_at(sites[name]) and site in (None, name)]
    if len(names) != 1 or _mixture_at(sites[names[0]]).batch_shape:
        raise ValueError(
            f"site must name one observed MixtureSameFamily that all the points share, got "
            f"{site!r}; the observed mixtures are {names}. Pass the data to the model."
        )
    latent = [
        name for name, own in sites.items() if own["type"] == "sample" and not own["is_observed"]
    ]
    if missing := [name for name in latent if name not in posterior]:
        raise ValueError(f"posterior has no draws of {', '.join(missing)}. Pass every latent site.")

    def by_chain(name: str) -> np.ndarray:
        x = np.asarray(posterior[name])
        return x[None] if x.ndim == np.ndim(sites[name]["value"]) + 1 else x

    def mixture(values: Mapping[str, Array]) -> Any:
        return _mixture_at(trace(values)[names[0]])

    values = {name: by_chain(name) for name in latent}
    mixtures = jax.device_get(jax.jit(jax.vmap(jax.vmap(mixture)))(values))
    scalars = {name: x for name, x in values.items() if x.ndim == 2}
    y = read_points(names[0], sites[names[0]]["value"])
    draws = NumPyroDraws(y, _mixture_at(sites[names[0]]), mixtures, scalars)
    truncated = any(
        isinstance(own.get("fn"), TruncatedNCRM | DirichletProcess) for own in sites.values()
    )
    if truncated and draws.last_in_use > 0.5:
        warnings.warn(
            f"The last slot holds data in {draws.last_in_use:.0%} of a chain's draws. The level is "
            "too low, or a group is stuck there. Raise the level, or start elsewhere.",
            stacklevel=2,
        )
    return Fit(draws)
