"""Priors on a process's parameters."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from ..arguments.checks import numbers, scalar_distribution, show
from ..arguments.conditions import Checked, brief
from ..numerics.unconstrained import Unconstrained
from ..representations.base import Representation
from ..representations.resolve import as_representation


class Hyperprior(Checked):
    """A representation whose parameters are random. Its B is the prior mean of theirs.

    It stands in for a representation in `bound`, `log_bound`, `truncation_error`, `choose_level`,
    `estimate_bound` and `miss_probability`. `mixtures.fit` samples its parameters.

    Args:
        build: A process class, or a function that returns a process or a representation.
        **parameters: Its keyword arguments: numbers, or independent scalar NumPyro priors.

    Example:
        >>> prior = crm.Hyperprior(crm.GammaProcess, mass=dist.Gamma(2.0, 2.0), rate=1.0)
        >>> crm.choose_level(prior, crm.Poisson(), n=100, tolerance=0.01)
        26
    """

    build: Callable[..., Any] = eqx.field(static=True)
    priors: dict[str, Distribution]
    fixed: dict[str, Array]
    _as_an_argument = (
        "Draw the parameters from their priors first, as in "
        'GammaProcess(numpyro.sample("mass", prior), 1.0).'
    )

    def __init__(self, build: Callable[..., Any], /, **parameters: Any) -> None:
        kind = build if isinstance(build, type) else type(build)
        if not callable(build) or issubclass(kind, Distribution):
            raise TypeError(
                f"build must be a process class or a function, got {show(build)}. Write, for "
                "example, Hyperprior(GammaProcess, mass=dist.Gamma(2.0, 2.0), rate=1.0). "
                f"{getattr(kind, '_as_an_argument', '')}".rstrip()
            )
        random = sorted(name for name in parameters if isinstance(parameters[name], Distribution))
        if not random:
            raise ValueError(f"parameters must include a NumPyro prior, got {show(parameters)}.")
        self.build = build
        self.priors = {name: scalar_distribution(name, parameters[name]) for name in random}
        self.fixed = {k: numbers(k, value) for k, value in parameters.items() if k not in random}

    def _values(self, z: Array) -> dict[str, Array]:
        """The random parameters at these unconstrained values."""
        return {name: law.value(z[i]) for i, (name, law) in enumerate(self._laws().items())}

    def _built(self, z: Array) -> Any:
        return self.build(**self.fixed, **self._values(z))

    def _at(self, z: Array) -> Representation:
        return as_representation(self._built(z))

    def _laws(self) -> dict[str, Unconstrained]:
        return {name: Unconstrained(self.priors[name]) for name in sorted(self.priors)}

    def _example(self) -> Representation:
        """A stand-in with abstract parameters, for the checks that depend only on types."""
        return jax.eval_shape(self._at, jnp.zeros(len(self.priors)))

    def __repr__(self) -> str:
        values = [f"{name}={brief(value)}" for name, value in (self.priors | self.fixed).items()]
        return f"Hyperprior({', '.join([brief(self.build), *values])})"
