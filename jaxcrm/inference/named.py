"""`observed_atoms`: the weights of atoms that the data name, with no truncation.

By the Palm formula, the named weights and the total R of all the others have the density
∏ ν(w_i) · f(R), where f is the density of the whole process's total.
"""

import functools
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import constraints

from ..arguments import checks
from ..arguments.batching import batch_shape, over_events
from ..arguments.conditions import is_valid
from ..backend.compiling import broadcasting, compiled
from ..distributions.base import Stackable
from ..numerics.precision import nan_unless
from ..numerics.special import log_shares, log_sum, safe_exp
from ..numerics.variates import Shape
from ..processes.base import Process
from ..processes.pitman_yor import PitmanYor, as_prior
from ..processes.total import log_total_density


@functools.singledispatch
def _log_density(process: Any, x: Array) -> Array:
    """The log density of the named atoms' coordinates, and then the log of the rest of the mass."""
    return jnp.sum(process._log_rate(x[:-1])) + log_total_density(process, x[-1])


@_log_density.register
def _(process: PitmanYor, x: Array) -> Array:
    # The shares have a Dirichlet's form. Here they are times a free total, which is Gamma(α + 1).
    a, d, count = process.concentration, process.discount, len(x) - 1
    constant = jnp.sum(jnp.log(a + d * np.arange(1, count))) - count * gammaln(1 - d)
    rest = (a + count * d) * x[-1] - gammaln(a + count * d)
    return constant + rest - d * jnp.sum(x[:-1]) - jnp.sum(safe_exp(x)) + log_sum(x)


@compiled
def _log_prob(process: Process | PitmanYor, x: Array) -> Array:
    return over_events(
        lambda own, x: nan_unless(is_valid(own), _log_density(own, x)), process, x, 1
    )


class NamedAtoms(Stackable):
    """The joint density of the named atoms and the rest. It is an intensity and not a law, as it
    counts the ways to pick the named atoms."""

    arg_constraints: ClassVar[dict[str, Any]] = {"process": constraints.dependent}
    pytree_data_fields = ("process",)
    support = constraints.real_vector

    def __init__(self, process: Process | PitmanYor, count: int) -> None:
        self.process = process
        super().__init__(batch_shape(process), (count + 1,), None)

    def _sample(self, key: Array, shape: Shape) -> Array:
        raise NotImplementedError(
            "observed_atoms has no prior to draw from, as the data chose its atoms. Pass posterior "
            "draws to Predictive, or simulate from the process with jaxcrm.sample."
        )

    def _log_prob(self, value: Array) -> Array:
        return _log_prob(self.process, value)


def observed_atoms(name: str, process: Process | PitmanYor, count: int) -> tuple[Array, Array]:
    """Inside a model: the log-weights of atoms that the data name, and the log total of the rest.

    Use it where each atom is known by name, as a graph's nodes and the items in rankings are, and
    the others matter only by their total weight. Nothing is truncated. The data must use every
    named atom, or its weight has no posterior. The values are recorded as the sites `name` and
    `<name>_rest`, and the latent site is `<name>_coordinates`.

    Args:
        name: The site's name.
        process: Any process, whose parameters may be latent. A `PitmanYor` gives shares of 1.
        count: The number of named atoms.

    Returns:
        `(log_weights, log_rest)`.
    """
    process = as_prior(process)
    count = checks.whole("count", count, least=1)
    x = numpyro.sample(f"{name}_coordinates", NamedAtoms(process, count))
    with broadcasting():
        if isinstance(process, PitmanYor):
            x = log_shares(x)
            log_weights = x[..., :-1]
        else:
            log_weights = process._log_weight(x[..., :-1])
    return numpyro.deterministic(name, log_weights), numpyro.deterministic(
        f"{name}_rest", x[..., -1]
    )
