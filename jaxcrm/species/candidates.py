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

from .. import BetaPrimeProcess, GammaProcess, Hyperprior
from ..arguments.batching import batch_shape
from ..arguments.checks import concrete, instance, show
from ..backend.compiling import (
    compiled_briefly,
)
from ..for_fits import Process
from ..numerics.precision import real
from ..numerics.special import log_sum, safe_exp
from .sample import Sample
from .tabulated import STEPS, X, log_density_of


class Shape(NamedTuple):
    """log θν(θ) on the grid; the log of its prior density over the standard normal one; the log of
    its mass, which grows with the density; and its other parameters, for one individual or unit."""

    logs: Array
    log_prior: Array | float
    log_mass: Array | float
    parameters: dict[str, Array]


class Candidate(NamedTuple):
    """A family of densities of abundance. `shapes(z)` gives a shape for each row of z, which has
    `size` entries of order 1. `mass` is what its mass is called."""

    name: str
    size: int
    shapes: Callable[[np.ndarray], Shape]
    mass: str
    prior_weights: tuple[float, float] = (1.0, 1.0)


# The built-in priors are wide, and centred by the sample's mean log count.


def _finite(logs: Array, **parameters: Array) -> Shape:
    """A shape with finitely many species, which no process has. Its mass is their number."""
    return Shape(logs, 0.0, log_sum(logs + np.log(STEPS)), parameters)


def _power_law(z: Array, centre: Array, size: Array) -> Shape:
    log_scale, discount = centre + 2 + 2.5 * z[0], ndtr(z[1])
    logs = log_density_of(GammaProcess(1.0, 1.0, discount), -log_scale)
    rate = size / jnp.exp(log_scale)
    return Shape(logs, 0.0, -jnp.log(rate), {"rate": rate, "discount": discount})


def _bent_power_law(z: Array, centre: Array, size: Array) -> Shape:
    log_scale = centre - 0.5 + 2.5 * z[0]
    power = jnp.exp(0.6 * z[1])
    logs = log_density_of(BetaPrimeProcess(1.0, power), -log_scale)
    return Shape(logs, 0.0, 0.0, {"concentration": power, "scale": jnp.exp(log_scale) / size})


def _ending_power_law(z: Array, centre: Array, size: Array) -> Shape:
    """A power law that ends as sharply as the grid resolves."""
    log_scale = centre + 5 + 2 * z[0]
    power = jnp.exp(0.1 + 0.18 * z[1])
    end = centre - 2 + 0.8 * z[2]
    logs = -power * real(X) - safe_exp(real(X) - log_scale) - safe_exp((end - X) / 0.2)
    return _finite(logs, power=power, least=jnp.exp(end) / size, rate=size / jnp.exp(log_scale))


def _gamma(z: Array, centre: Array, size: Array) -> Shape:
    shape = jnp.exp(1.3 * z[1] - 0.3)
    log_rate = 1.3 * z[1] - centre - 2 * z[0]
    return _finite(shape * X - jnp.exp(X + log_rate), shape=shape, rate=size * jnp.exp(log_rate))


def _lognormal(z: Array, centre: Array, size: Array) -> Shape:
    width = jnp.exp(0.7 * z[1] + 0.3)
    mean = centre - 0.5 - width**2 / 4 + 1.5 * z[0]
    return _finite(-(((real(X) - mean) / width) ** 2) / 2, median=jnp.exp(mean) / size, sigma=width)


def _even(z: Array, centre: Array, size: Array) -> Shape:
    """Abundances that are as even as the grid resolves."""
    mean = centre - 0.3 + 1.5 * z[0]
    return _finite(-(((real(X) - mean) / 0.1) ** 2) / 2, median=jnp.exp(mean) / size)


# With equal weights, the power laws overstate what a small survey has missed.
BUILT_IN: dict[str, tuple[Any, int, str, float]] = {
    "lognormal": (_lognormal, 2, "species", 4.0),
    "gamma": (_gamma, 2, "species", 4.0),
    "even": (_even, 1, "species", 2.0),
    "power law": (_power_law, 2, "mass", 1.0),
    "bent power law": (_bent_power_law, 2, "mass", 1.0),
    "ending power law": (_ending_power_law, 3, "species", 0.03),
}
# Counts seldom show whether a power law ends just below the rarest species seen. That of words does
# not, and that of a finite community does. So intervals must hold under this prior weight too.
SECOND_OPINION = {"ending power law": 2.0}


@functools.partial(compiled_briefly, static=(0,))
def _built_in(shape: Callable[..., Shape], centre: Array, size: Array, z: Array) -> Shape:
    return jax.vmap(shape, (0, None, None))(z, centre, size)


def _of_process(process: Process, log_unit: Array, log_prior: Array | float = 0.0) -> Shape:
    paths = jax.tree.leaves_with_path(process)
    named = {jax.tree_util.keystr(path, simple=True, separator=" "): x for path, x in paths}
    log_mass = jnp.log(named.pop("mass", 1.0))
    shown = {name: x for name, x in named.items() if name[0] != "_"}
    return Shape(log_density_of(process, log_unit), log_prior, log_mass, shown)


def _free_leaves(process: Process) -> list[tuple[int, str, int]]:
    """The place, the name and the size of each parameter to fit. A discount of 0 stays 0."""
    named = [(path[0].name, x) for path, x in jax.tree.leaves_with_path(process)]
    return [
        (place, name, np.size(x))
        for place, (name, x) in enumerate(named)
        if name[0] != "_" and name != "mass" and (name != "discount" or x > 0)
    ]


@functools.partial(compiled_briefly, static=(0,))
def _around(free: Any, process: Process, log_unit: Array, z: Array) -> Shape:
    def one(z: Array) -> Shape:
        leaves, structure = jax.tree.flatten(process)
        for place, name, size in free:
            entries = z[:size].reshape(jnp.shape(leaves[place]))
            z = z[size:]
            x = leaves[place]
            moved = jnp.where(x > 0, x * jnp.exp(2 * entries), x + entries)
            leaves[place] = ndtr(entries) if name == "discount" else moved
        return _of_process(jax.tree.unflatten(structure, leaves), log_unit)

    return jax.vmap(one)(z)


@compiled_briefly
def _under_priors(prior: Hyperprior, log_unit: Array, z: Array) -> Shape:
    laws = list(prior._laws().values())
    centres, widths = map(jnp.stack, zip(*(law.frame() for law in laws), strict=True))

    def one(z: Array) -> Shape:
        point = centres + widths * z
        log_prior = sum(law.log_prob(x) for law, x in zip(laws, point, strict=True))
        ratio = jnp.sum(jnp.log(widths) + (z * z + math.log(2 * math.pi)) / 2)
        return _of_process(prior._at(point).process, log_unit, log_prior + ratio)

    return jax.vmap(one)(z)


def _users(name: str, given: Any, log_unit: float) -> Candidate:
    concrete("processes", given, "the fit runs on the host")
    process = given._example().process if isinstance(given, Hyperprior) else given
    example = "CRMs such as GammaProcess(1, 1, 0.5), or a Hyperprior of one"
    if batch_shape(instance("processes", process, Process, example)):
        raise ValueError(f"processes must each be a single one, got {given!r}. List them.")
    mass = "mass" if hasattr(process, "mass") else "multiple"
    if isinstance(given, Hyperprior):
        return Candidate(
            name, len(given.priors), functools.partial(_under_priors, given, log_unit), mass
        )
    free = tuple(_free_leaves(given))
    shapes = functools.partial(_around, free, given, log_unit)
    return Candidate(name, max(sum(size for *_, size in free), 1), shapes, mass)


def candidates_for(sample: Sample, processes: Any) -> list[Candidate]:
    if processes is None:
        centre = np.average(np.log(sample.counts), weights=sample.species)
        return [
            Candidate(
                name,
                size,
                functools.partial(_built_in, shape, centre, float(sample.size)),
                mass,
                (weight, SECOND_OPINION.get(name, weight)),
            )
            for name, (shape, size, mass, weight) in BUILT_IN.items()
        ]
    if not isinstance(processes, Mapping):
        listed = list(processes) if isinstance(processes, list | tuple) else [processes]
        names = [type(given).__name__ for given in listed]
        numbered = (f"{x} {i + 1}" if names.count(x) > 1 else x for i, x in enumerate(names))
        processes = dict(zip(numbered, listed, strict=True))
    if not processes:
        raise ValueError(f"processes must hold a process, got {show(processes)}. Leave it out.")
    return [_users(str(name), given, -math.log(sample.size)) for name, given in processes.items()]
