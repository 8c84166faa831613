"""The base of every process, likelihood and representation: a pytree with conditions.

A condition on concrete parameters raises at construction. On traced ones it cannot, so compiled
code asks `is_valid` and returns NaN.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from ..backend.compiling import (
    compiled_by_size,
)
from ..backend.pytrees import Module
from ..backend.unstable import eagerly
from .batching import batch_shape, over_batch
from .checks import is_traced, numbers, show


class Condition(NamedTuple):
    holds: Any
    message: Callable[[], str]


def require(name: str, value: Any, holds: Any, wanted: str) -> Condition:
    return Condition(holds, lambda: f"{name} must be {wanted}, got {show(value)}.")


def positive(name: str, value: Any) -> Condition:
    return require(name, value, (value > 0) & (value < np.inf), "positive and finite")


def positive_numbers(name: str, value: Any) -> Any:
    """Convert an argument to real numbers, and refuse concrete ones that are not positive."""
    value = numbers(name, value)
    holds, message = positive(name, value)
    if not is_traced(holds) and not np.all(holds):
        raise ValueError(message())
    return value


class Checked(Module):
    def _conditions(self) -> Iterator[Condition]:
        """Cheap conditions, written with operators so that they run on NumPy values and tracers."""
        yield from ()

    def _audits(self) -> list[Condition]:
        """Conditions that take compiled numerics to decide."""
        return []

    def _needs_audit(self) -> bool:
        return False

    def _refuse(self, reason: str) -> Exception:
        return ValueError(f"{type(self).__name__}: {reason}")

    def __check_init__(self) -> None:
        batch_shape(self)
        for holds, message in self._conditions():
            if holds is not np.True_ and not is_traced(holds) and not np.all(holds):
                raise self._refuse(message())
        if self._needs_audit() and not is_traced(self):
            with eagerly():
                for text, holds in sorted(_audit(self).items()):
                    if not np.all(holds):
                        raise self._refuse(text.partition(" ")[2])

    def __repr__(self) -> str:
        fields = [field.name for field in dataclasses.fields(self) if field.name[0] != "_"]
        values = {name: getattr(self, name) for name in fields}
        shown = [f"{name}={brief(value)}" for name, value in values.items() if value is not None]
        return f"{type(self).__name__}({', '.join(shown)})"


def brief(value: Any) -> str:
    if isinstance(value, np.floating):
        return f"{value:.6g}"
    if isinstance(value, Distribution):
        return f"{type(value).__name__}(...)"
    return repr(value) if isinstance(value, Checked) else getattr(value, "__name__", show(value))


@compiled_by_size
def _audit(module: Checked) -> dict[str, Array]:
    def verdicts(module: Checked) -> dict[str, Array]:
        # The prefix keeps the conditions in order, as JAX sorts the keys of a dict.
        return {f"{i:02} {c.message()}": c.holds for i, c in enumerate(module._audits())}

    return over_batch(verdicts, module)


def is_valid(*modules: Any) -> Array:
    """Whether every condition of these unbatched modules and of their parts holds."""
    ok = jnp.bool_(True)
    for module in modules:
        if isinstance(module, Checked):
            audits = jax.lax.stop_gradient(module)._audits() if module._needs_audit() else []
            for condition in (*module._conditions(), *audits):
                ok &= condition.holds
            ok &= is_valid(*(getattr(module, field.name) for field in dataclasses.fields(module)))
    return ok
