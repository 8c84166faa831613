"""Stochastic mappings: a new CRM from an old one, by moving each weight at random."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from ..arguments.batching import Whole
from ..arguments.checks import instance, numbers, scalar, scalar_distribution, show
from ..arguments.conditions import Checked
from ..likelihoods import Categorical, Likelihood
from ..numerics.extension import extended
from ..numerics.interpolation import tabulate
from ..numerics.precision import pick
from ..numerics.quadrature import Axis, integrate
from ..numerics.unconstrained import Unconstrained
from ..numerics.variates import Shape
from ..processes.base import Process, as_process
from .base import Maker, Representation
from .compensated import Compensated
from .counts import Draw, Room
from .dropped import Dropped, Probe, find_turn, usage_probe
from .resolve import as_representation
from .sites import Latents, Site

Transform = Callable[[Array, Any, Any], Array]


class Kernel(Checked, Whole):
    """A random map of weights: log u = transform(log θ, z, params), with a fresh z for each atom.

    Args:
        transform: A smooth JAX function of one log-weight, one noise value and `params`. Define it
            once: each new function object compiles anew.
        noise: The law of z, a scalar NumPyro distribution. With None, z is None and the map is
            deterministic.
        params: Any pytree of real numbers. Gradients flow to it.
        upper: The largest weight that the map can give; 1 allows the Bernoulli likelihood.
    """

    transform: Transform = eqx.field(static=True)
    noise: Distribution | None
    params: Any
    upper: float = eqx.field(static=True)

    def __init__(
        self,
        transform: Transform,
        noise: Distribution | None = None,
        params: Any = None,
        upper: float = math.inf,
    ) -> None:
        if not callable(transform):
            raise TypeError(
                f"transform must be a function of (log_weight, z, params), got {show(transform)}."
            )
        self.transform = transform
        self.noise = None if noise is None else scalar_distribution("noise", noise)
        self.params = jax.tree.map(lambda leaf: numbers("params", leaf), params)
        self.upper = scalar("upper", upper, "it fixes the support")

    def _apply(self, log_weights: Array, noise: Array | None) -> Array:
        empty = log_weights == -jnp.inf
        excluded = {1} if noise is None else set()
        apply = jnp.vectorize(lambda w, z: self.transform(w, z, self.params), excluded=excluded)
        return jnp.where(empty, -jnp.inf, apply(jnp.where(empty, -1.0, log_weights), noise))

    def _draw(self, key: Array, log_weights: Array) -> Array:
        noise = None if self.noise is None else self.noise.sample(key, log_weights.shape)
        return self._apply(log_weights, noise)


class Mapped(Representation):
    """A representation whose every weight is passed through a `Kernel`.

    The result is a CRM again. Its bound is the source's, with the chance that the data use an atom
    averaged over the kernel. There is no normalized bound. `process` is the source's process.
    """

    representation: Representation
    kernel: Kernel

    def __init__(self, representation: Representation | Process, kernel: Kernel) -> None:
        self.representation = as_representation(representation)
        as_process("representation", self.representation.process)
        if isinstance(representation, Mapped):
            raise ValueError("representation is mapped already. Write both maps as one Kernel.")
        if isinstance(self.representation, Compensated):
            raise ValueError(
                "representation must not be Compensated, as a map would lose the mass that it "
                "keeps. Compensate the mapped process itself, or map Exchangeable(process)."
            )
        self.kernel = instance("kernel", kernel, Kernel, "a Kernel(transform, noise)")

    @property  # type: ignore[misc]
    def process(self) -> Process:  # type: ignore[override]
        return self.representation.process

    @classmethod
    def _makers(cls, process: Process, likelihood: Likelihood | None) -> dict[str, Maker]:
        return {}

    @property
    def _upper(self) -> float:
        return self.kernel.upper

    def _sample(self, key: Array, level: int, shape: Shape, room: Room) -> Draw:
        source_key, noise_key = jax.random.split(key)
        draw = self.representation._sample(source_key, level, shape, room)
        return draw._replace(log_weights=self.kernel._draw(noise_key, draw.log_weights))

    def _sites(self, level: int, capacity: int) -> list[Site]:
        def inner(function: Callable[[Array, Any, Latents], Array]) -> Any:
            return lambda first, representation, earlier: function(
                first, representation.representation, earlier
            )

        sites = [
            site._replace(sample=inner(site.sample), log_prob=inner(site.log_prob))
            for site in self.representation._sites(level, capacity)
        ]
        if self.kernel.noise is None:
            return sites
        size = self._slots(level, capacity)
        noise = Site(
            "noise",
            (size,),
            lambda key, representation, _: Unconstrained(representation.kernel.noise).sample(
                key, (size,)
            ),
            lambda value, representation, _: Unconstrained(
                representation.kernel.noise
            ).log_density()(value),
        )
        return [*sites, noise]

    def _assemble(self, latents: Latents, level: int, capacity: int) -> Array:
        law = self.kernel.noise
        noise = None if law is None else Unconstrained(law).value(latents["noise"])
        return self.kernel._apply(self.representation._assemble(latents, level, capacity), noise)

    def _probe(self, likelihood: Likelihood, n: Array) -> Probe:
        kernel, source = self.kernel, self.process
        log_used = usage_probe(likelihood, n, self._upper).log_h
        if kernel.noise is None:

            def log_h(log_weight: Array) -> Array:
                return log_used(kernel._apply(log_weight, None))

            return Probe(log_h, find_turn(log_h, source._upper))

        noise = Unconstrained(kernel.noise)
        log_noise = noise.log_density()
        (mode, width) = noise.frame()

        @jnp.vectorize
        def averaged(x: Array) -> Array:
            def log_f(z: Array) -> Array:
                return log_noise(z) + log_used(kernel._apply(source._log_weight(x), noise.value(z)))

            return integrate(log_f, Axis(mode, 3 * width)).resolved()

        turn = find_turn(lambda w: log_used(kernel._apply(w, noise.value(mode))), source._upper)
        # Further out than this, the average is a power of the weight and too narrow to integrate.
        reach = pick(1e5, 1e3)
        table = tabulate(lambda x: averaged(x.clip(turn - 100 * reach, turn + 100 * reach)), turn)
        table = extended(table, turn - reach, turn + reach)
        return Probe(lambda log_weight: table(source._coordinate(log_weight)), turn)

    def _why_not(self, likelihood: Likelihood) -> str | None:
        if not isinstance(likelihood, Categorical):
            return super()._why_not(likelihood)
        return (
            "A mapped representation has no normalized bound. Use a representation of the mapped "
            "process itself, such as its inverse-Lévy series."
        )

    def _cost(self, level: Array) -> Array:
        source = self.representation
        return source._cost(level) + (0 if self.kernel.noise is None else source._atoms(level))

    def _with_free_parameter(self, value: Array) -> Representation:
        return Mapped(self.representation._with_free_parameter(value), self.kernel)

    # Everything that concerns slots and levels, and not weights, is the source's.

    @property
    def _has_capacity(self) -> bool:
        return self.representation._has_capacity

    def _slots(self, level: int, capacity: int) -> int:
        return self.representation._slots(level, capacity)

    def _log_count(self, level: Array) -> Array:
        return self.representation._log_count(level)

    def _atoms(self, level: Array) -> Array:
        return self.representation._atoms(level)

    def _rejections(self) -> Array:
        return self.representation._rejections()

    def _dropped(self, level: Array) -> Dropped:
        return self.representation._dropped(level)

    def _dropped_pathwise(self, level: Array) -> Dropped:
        return self.representation._dropped_pathwise(level)

    def _free_parameter(self) -> Array | None:
        return self.representation._free_parameter()
