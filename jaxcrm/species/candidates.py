"""Candidates for the density of the species' rates: families of shapes, each with a prior.

A shape is log θν(θ) on the grid, up to a constant, as the number of species seen settles the mass.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from ..backend.compiling import compiled
from ..backend.effort import BRIEF
from ..backend.precision import real
from ..bounds.hyperprior import Hyperprior
from ..inputs.arguments import concrete, instance, show
from ..inputs.batching import batch_shape
from ..processes.base import Process
from ..processes.beta_prime import BetaPrimeProcess
from ..processes.gamma import GammaProcess
from ..representations.compensated import Sizes
from .grid import X
from .sample import Sample


class Candidate(NamedTuple):
    """`shapes(z)` gives a shape for each row of z, whose entries are of order 1, and the log of its
    prior density over the standard normal one."""

    name: str
    parameters: int
    shapes: Callable[[np.ndarray], tuple[Any, Any]]
    prior_weight: float = 1.0


def _shape_of(process: Process, log_unit: Array | float) -> Array:
    """For weights that are multiples of exp(log_unit) times θ. A chance is taken by its hazard."""
    x, log_slope = Sizes(process).coordinate(real(X) + log_unit)
    valid = jnp.all(jnp.array([True, *(own.holds for own in process._conditions())]))
    return jnp.where(valid, process._log_rate(x) + log_slope, jnp.nan)


# The built-in priors are wide, and centred by the sample's mean log count. The power laws are the
# library's processes. The others have finitely many species, which no process has.


def _power_law(z: Array, centre: Array) -> Array:
    return _shape_of(GammaProcess(1.0, 1.0, ndtr(z[1])), -(centre + 2 + 2.5 * z[0]))


def _bent_power_law(z: Array, centre: Array) -> Array:
    return _shape_of(BetaPrimeProcess(1.0, jnp.exp(0.6 * z[1])), -(centre - 0.5 + 2.5 * z[0]))


def _gamma(z: Array, centre: Array) -> Array:
    return jnp.exp(1.3 * z[1] - 0.3) * X - jnp.exp(X - centre - 2 * z[0] + 1.3 * z[1])


def _lognormal(z: Array, centre: Array) -> Array:
    width = jnp.exp(0.7 * z[1] + 0.3)
    return -(((real(X) - centre + 0.5 + width**2 / 4 - 1.5 * z[0]) / width) ** 2) / 2


def _even(z: Array, centre: Array) -> Array:
    return -(((real(X) - centre + 0.3 - 1.5 * z[0]) / 0.1) ** 2) / 2  # as even as the grid resolves


# With equal weights, the power laws overstate what a small survey has missed.
BUILT_IN = {
    "lognormal": (_lognormal, 2, 4.0),
    "gamma": (_gamma, 2, 4.0),
    "even": (_even, 1, 2.0),
    "power law": (_power_law, 2, 1.0),
    "bent power law": (_bent_power_law, 2, 1.0),
}


@functools.partial(compiled, static=(0,), effort=BRIEF)
def _built_in(
    shape: Callable[[Array, Array], Array], centre: Array, z: Array
) -> tuple[Array, float]:
    return jax.vmap(shape, (0, None))(z, centre), 0.0


def _free_leaves(process: Process) -> list[tuple[int, str, int]]:
    """The place, the name and the size of each. A discount of 0 stays 0."""
    named = [(path[0].name, x) for path, x in jax.tree.leaves_with_path(process)]
    return [
        (place, name, np.size(x))
        for place, (name, x) in enumerate(named)
        if name[0] != "_" and name != "mass" and (name != "discount" or x > 0)
    ]


@functools.partial(compiled, static=(0,), effort=BRIEF)
def _around(free: Any, process: Process, log_unit: Array, z: Array) -> tuple[Array, float]:
    def one(z: Array) -> Array:
        leaves, structure = jax.tree.flatten(process)
        for place, name, size in free:
            own, z, x = z[:size].reshape(jnp.shape(leaves[place])), z[size:], leaves[place]
            moved = jnp.where(x > 0, x * jnp.exp(2 * own), x + own)
            leaves[place] = ndtr(own) if name == "discount" else moved
        return _shape_of(jax.tree.unflatten(structure, leaves), log_unit)

    return jax.vmap(one)(z), 0.0


@functools.partial(compiled, effort=BRIEF)
def _under_priors(prior: Hyperprior, log_unit: Array, z: Array) -> tuple[Array, Array]:
    laws = list(prior._laws().values())
    centres, widths = map(jnp.stack, zip(*(law.frame() for law in laws), strict=True))

    def one(z: Array) -> tuple[Array, Array]:
        point = centres + widths * z
        log_prior = sum(law.log_prob(x) for law, x in zip(laws, point, strict=True))
        ratio = jnp.sum(jnp.log(widths) + (z * z + math.log(2 * math.pi)) / 2)
        return _shape_of(prior._at(point).process, log_unit), log_prior + ratio

    return jax.vmap(one)(z)


def _own(name: str, given: Any, log_unit: float) -> Candidate:
    concrete("processes", given, "the fit runs on the host")
    process = given._example().process if isinstance(given, Hyperprior) else given
    example = "CRMs such as GammaProcess(1, 1, 0.5), or a Hyperprior of one"
    if batch_shape(instance("processes", process, Process, example)):
        raise ValueError(f"processes must each be a single one, got {given!r}. List them.")
    if isinstance(given, Hyperprior):
        return Candidate(name, len(given.priors), functools.partial(_under_priors, given, log_unit))
    free = tuple(_free_leaves(given))
    shapes = functools.partial(_around, free, given, log_unit)
    return Candidate(name, max(sum(size for *_, size in free), 1), shapes)


def candidates_for(sample: Sample, processes: Any) -> list[Candidate]:
    if processes is None:
        centre = np.average(np.log(sample.counts), weights=sample.species)
        return [
            Candidate(name, size, functools.partial(_built_in, shape, centre), weight)
            for name, (shape, size, weight) in BUILT_IN.items()
        ]
    if not isinstance(processes, Mapping):
        listed = list(processes) if isinstance(processes, list | tuple) else [processes]
        names = [type(own).__name__ for own in listed]
        numbered = (f"{x} {i + 1}" if names.count(x) > 1 else x for i, x in enumerate(names))
        processes = dict(zip(numbered, listed, strict=True))
    if not processes:
        raise ValueError(f"processes must hold a process, got {show(processes)}. Leave it out.")
    return [_own(str(name), own, -math.log(sample.size)) for name, own in processes.items()]
