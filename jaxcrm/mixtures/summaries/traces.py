"""What a NumPyro model's trace says: its observed mixture, the rows that count, its truncation."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers

from ... import Compensated
from ...arguments.checks import allocatable
from ...arguments.containers.table import Table, read_points
from ...distributions import DirichletProcess, TruncatedNCRM
from ...for_fits import TraceSite, is_latent, truncation_behind, unwrapped
from ...reporting.caller import warn


class Traced(NamedTuple):
    """A model with its arguments. Every point is in a plate that would take a minibatch."""

    model: Callable[..., Any]
    args: Any
    kwargs: Any

    def __call__(self, values: Mapping[str, Array], unset: list[str] | None = None) -> Any:
        """The trace at these values, or with `unset` at the first of these draws. That list
        collects the parameters that nothing else has set."""

        def substitute(site: TraceSite) -> Any:
            if site["type"] == "plate":
                return jnp.arange(site["args"][0])
            if unset is not None and site["type"] == "param" and site["value"] is None:
                unset.append(site["name"])
            if unset is None:
                return values.get(site["name"])
            if not is_latent(site) or site["name"] not in values:
                return None
            draws = np.asarray(values[site["name"]])
            shape = site["kwargs"]["sample_shape"]
            return jnp.asarray(draws[(0,) * (draws.ndim - len(site["fn"].shape(shape)))])

        fixed = handlers.substitute(handlers.seed(self.model, 0), substitute_fn=substitute)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "subsample_size does not match")
            return handlers.trace(fixed).get_trace(*self.args, **self.kwargs)


def rows_at(site: TraceSite) -> Table:
    """The observed rows, each as many times as its mask and its scale say."""
    (law, factors) = unwrapped(site)
    name = site["name"]
    value = site["value"]
    if not factors:
        return read_points(name, value)
    value = np.asarray(value)
    times: np.ndarray = np.ones(value.shape[: value.ndim - law.event_dim])
    for factor, event_dim in factors:
        times *= np.reshape(factor, np.shape(factor) + (1,) * (event_dim - law.event_dim))
    if not np.allclose(times, np.round(times), rtol=1e-5, atol=0):
        warn(
            f"The site {name!r} is scaled by numbers that are not whole, which count no rows. The "
            "densities allow for them, and the clusters and the partition take each row once."
        )
        times = times > 0
    repeats = np.round(times).astype(np.int64).ravel()
    allocatable((int(repeats.sum()), *law.event_shape), "Scale the counts down.")
    return read_points(name, np.repeat(value.reshape(-1, *law.event_shape), repeats, axis=0))


def truncation_in(sites: Mapping[str, TraceSite], slots: int) -> str | None:
    """Whether the mixture's weights come from a "plain" cut or a "compensated" one, if either."""
    for site in sites.values():
        law = unwrapped(site)[0]
        if isinstance(law, DirichletProcess):
            return "plain"
        representation = (
            law.representation if isinstance(law, TruncatedNCRM) else truncation_behind(law, slots)
        )
        if representation is not None:
            return "compensated" if isinstance(representation, Compensated) else "plain"
    return None
