"""The same summaries for a mixture that NumPyro has fitted."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import MixtureSameFamily, MultivariateNormal
from numpyro.infer import MCMC

from ... import pickled
from ...arguments.checks import show
from ...arguments.containers.table import Table
from ...backend.compiling import compiled
from ...backend.members import together
from ...for_fits import as_fitted, is_latent, mixture_at, model_arguments
from ...inference import Result
from ...numerics import variates
from ...numerics.bits import host_generator
from ...numerics.points import choose, group_sums
from ...reporting.caller import warn
from ..families.features import Feature, by_column
from ..families.gaps import places_of_gaps
from .draws import AT_A_TIME, Completes, Draws, WithGaps, in_equal_parts
from .fit import Fit
from .numpyro_cells import completes, log_prob_inside, require_separable
from .traces import Traced, rows_at, truncation_in


@pickled.named("numpyro_terms")
def _terms(_: None, mixture: MixtureSameFamily, x: Any) -> Array:
    if isinstance(x, WithGaps):
        return completes(None, mixture, jax.random.key(0), x).log_prob
    law = mixture.component_distribution
    logs = log_prob_inside(law, jnp.expand_dims(x, -1 - law.event_dim))
    return (jax.nn.log_softmax(mixture.mixing_distribution.logits) + logs).T


@compiled
def _new_rows(key: Array, mixtures: Any) -> Array:
    keys = jax.random.split(key, len(jax.tree.leaves(mixtures)[0]))
    return jax.vmap(lambda key, one: one.sample(key))(keys, mixtures).reshape(len(keys), -1).T


@compiled
@jax.vmap
def _moments(mixture: MixtureSameFamily) -> tuple[Array, Array, Array]:
    law, slots = mixture.component_distribution, mixture.mixture_size
    means, variances = (jnp.broadcast_to(x, law.shape()) for x in (law.mean, law.variance))
    weights = jax.nn.softmax(mixture.mixing_distribution.logits)
    return weights, means.reshape(slots, -1), jnp.sqrt(variances).reshape(slots, -1)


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

    @property
    def completes(self) -> Completes:
        return completes

    def encode(self, table: Table) -> tuple[Any, np.ndarray]:
        x, left_out = table.values, np.zeros(len(table.values))
        if not table.has_gaps:
            return x, left_out
        require_separable(law := self.mixtures.component_distribution)
        gaps = places_of_gaps(np.isnan(x)) if isinstance(law, MultivariateNormal) else np.isnan(x)
        return WithGaps(np.where(np.isnan(x), self.y.values[0], x), gaps), left_out

    def sample(self, key: Array, n: int) -> np.ndarray:
        rng, mixtures = host_generator(key), self.flat()
        keys = (jax.random.fold_in(key, index) for index in range(n))

        def some(draws: np.ndarray) -> Array:
            return _new_rows(next(keys), jax.tree.map(lambda x: x[draws], mixtures))

        draws = rng.integers(self.monitored["clusters"].size, size=n)
        return np.hstack(
            list(in_equal_parts(some, draws, self.level * self.y.values[0].size ** 2))
        ).T

    def weights_and_features(self, mixtures: Any) -> tuple[np.ndarray, list[Feature]]:
        try:
            weights, *moments = map(np.asarray, _moments(mixtures))
        except NotImplementedError:
            name = type(mixtures.component_distribution).__name__
            raise TypeError(f"describe needs a mean and a variance, and {name} has none.") from None
        return weights, by_column(*(x.reshape(weights.size, -1) for x in moments))

    def labels(self, draws: int) -> Iterator[np.ndarray]:
        return (np.asarray(labels) for labels, _ in self._assignments(draws))

    def labelled(self, most: int) -> tuple[Any, np.ndarray]:
        mixtures, y = self.flat(most), self.y.values
        return mixtures, np.asarray(_assign(jax.random.key(0), mixtures, y, self.level)[0])


def _check_slots(draws: NumPyroDraws, truncation: str | None) -> None:
    if truncation == "plain" and draws.last_in_use > 0.5:
        warn(
            f"The last slot holds data in {draws.last_in_use:.0%} of a chain's draws. The level is "
            "too low, or a group is stuck there. Raise the level, or start elsewhere."
        )
    # Compensated slots are all alike, and all are meant to be used.
    full = np.mean(draws.monitored["clusters"] == draws.level, axis=1).max()
    if truncation == "compensated" and full > 0.05:
        warn(f"Every slot holds data in {full:.0%} of a chain's draws. Raise the level.")


def summarize(
    posterior: MCMC | Result | Mapping[str, Any],
    *args: Any,
    model: Callable[..., Any] | None = None,
    site: str | None = None,
    **kwargs: Any,
) -> Fit:
    """The `Fit` of a NumPyro model that observes a `MixtureSameFamily`.

    Rows under a false mask are left out, and a row that is scaled by a whole number is repeated.

    Args:
        posterior: An `MCMC` that has run, a result of `infer`, or a dict of draws of every latent
            site, by draw or by chain and draw. Add the value of any `numpyro.param` to the dict.
        *args: The model's arguments; keywords are passed on too. An `MCMC` knows its own.
        model: The model, which all but an `MCMC` need.
        site: The name of the mixture's site, if there are several.
    """
    sampled = isinstance(posterior, MCMC)
    if isinstance(posterior, MCMC):
        model = model or posterior.sampler.model
        if not args and not kwargs:
            args, kwargs = model_arguments(posterior)
        posterior = posterior.get_samples(group_by_chain=True)
    if isinstance(posterior, Result):
        kwargs |= {} if posterior.level is None else {"level": posterior.level}
        posterior = posterior.get_samples(group_by_chain=True)
    if not isinstance(posterior, Mapping) or model is None:
        raise TypeError(
            "posterior must be an MCMC, or a dict of draws or a result of infer with model=, got "
            f"{show(posterior)}."
        )
    trace = Traced(as_fitted(model, posterior), args, kwargs)
    parameters = list[str]()
    sites = trace(posterior, parameters)
    names = [name for name in sites if mixture_at(sites[name]) and site in (None, name)]
    if len(names) != 1:
        raise ValueError(
            f"site must name one observed MixtureSameFamily, got "
            f"{site!r}; the observed mixtures are {names}. Pass the data to the model."
        )
    if shape := mixture_at(sites[names[0]]).batch_shape:
        raise ValueError(
            f"The mixture at the site {names[0]!r} varies by row: its weights or components have "
            f"the batch shape {shape}. summarize supports only one mixture that all the rows share."
        )
    latent = [name for name, x in sites.items() if is_latent(x)]
    if missing := [name for name in latent if name not in posterior]:
        raise ValueError(f"posterior has no draws of {', '.join(missing)}. Pass every latent site.")

    if not sampled and (missing := [name for name in parameters if name not in posterior]):
        raise ValueError(
            f"posterior has no value of the parameter {', '.join(missing)}. Pass the fitted values "
            "with the draws, as in summarize(draws | result.params, ...)."
        )

    def extra_axes(name: str) -> int:
        return np.ndim(jax.tree.leaves(posterior[name])[0]) - np.ndim(
            jax.tree.leaves(sites[name]["value"])[0]
        )

    def mixture(values: Mapping[str, Array]) -> Any:
        return mixture_at(trace({**fitted, **values})[names[0]])

    given = [name for name in parameters if name in posterior]
    fitted = {name: posterior[name] for name in given if not extra_axes(name)}
    values = {
        name: np.asarray(posterior[name])[(None,) * (extra_axes(name) == 1)]
        for name in latent + given
        if name not in fitted
    }
    mixtures = jax.device_get(compiled(jax.vmap(jax.vmap(mixture)))(values))
    scalars = {name: values[name] for name in latent if values[name].ndim == 2}
    observed = sites[names[0]]
    draws = NumPyroDraws(rows_at(observed), mixture_at(observed), mixtures, scalars)
    _check_slots(draws, truncation_in(sites, draws.level))
    return Fit(draws)
