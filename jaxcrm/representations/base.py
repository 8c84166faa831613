"""The protocol between a representation and the rest of the library."""

import abc
import enum
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..arguments.conditions import Checked
from ..likelihoods import Likelihood, mismatch
from ..numerics.inversion import Prepare
from ..numerics.precision import real
from ..numerics.quadrature import Integral
from ..numerics.variates import Shape
from ..processes.base import Process
from .counts import Draw, Marked, Room, Source, fill_slots
from .dropped import Dropped, Probe, laplace_probes, usage_probe
from .sites import Latents, Site

Maker = Callable[[], "Representation"]


class Order(enum.Enum):
    FALLING = enum.auto()
    SMALLEST_LAST = enum.auto()


class Representation(Checked):
    """A way to generate a process's atoms in sequence, so that it can be cut at a level.

    Its methods see scalar parameters.
    """

    process: eqx.AbstractVar[Process]

    # The order of the slots, if they hold the largest weights, which gives them a density.
    _order: ClassVar[Order | None] = None

    @abc.abstractmethod
    def _sample(self, key: Array, level: int, shape: Shape, room: Room) -> Draw: ...

    @abc.abstractmethod
    def _sites(self, level: int, capacity: int) -> list[Site]:
        """The latent variables of one draw. This method alone may see batched parameters."""

    @abc.abstractmethod
    def _assemble(self, latents: Latents, level: int, capacity: int) -> Array:
        """The log-weights that these latent variables stand for."""

    @abc.abstractmethod
    def _dropped(self, level: Array) -> Dropped: ...

    @abc.abstractmethod
    def _cost(self, level: Array) -> Array:
        """The paper's E[R], the expected number of random variables drawn."""

    @abc.abstractmethod
    def _atoms(self, level: Array) -> Array:
        """The expected number of atoms that are not zero."""

    @abc.abstractmethod
    def _slots(self, level: int, capacity: int) -> int: ...

    @property
    def _upper(self) -> float:
        return self.process._upper

    @property
    def _of_shares(self) -> bool:
        """Whether the weights sum to 1 already. `_dropped` and `_probe` then give B_K."""
        return not isinstance(self.process, Process)

    @property
    def _has_capacity(self) -> bool:
        """Whether a Poisson number of atoms must fit in a fixed number of slots."""
        return False

    def _log_count(self, level: Array) -> Array:
        """The log of the mean number of atoms that must fit in the capacity."""
        return jnp.full_like(level, -jnp.inf)

    def _counted(self, key: Array, level: Array, largest: int, shape: Shape) -> tuple[Array, Array]:
        """Independent draws of the atoms that fill the capacity: their log-weights and levels.
        `largest` is a static bound on `level`."""
        raise NotImplementedError

    def _source(self, level: Array, prepare: Prepare) -> Source:
        """The weights of `_counted` at any real level, for an estimate."""
        return lambda key, shape: Marked(self._counted(key, level, 0, shape)[0])

    def _sample_counted(self, key: Array, level: int, shape: Shape, room: Room) -> Draw:
        def atoms(key: Array, size: int) -> tuple[Array, Array]:
            return self._counted(key, real(level), level, (size,))

        return fill_slots(key, atoms, shape, room)

    def _rejections(self) -> Array:
        return jnp.zeros(())

    def _probe(self, likelihood: Likelihood, n: Array) -> Probe:
        return usage_probe(likelihood, n, self._upper)

    def _dropped_pathwise(self, level: Array) -> Dropped:
        """`_dropped` with no variable integrated out, for Monte Carlo."""
        return self._dropped(level)

    def _shrunken_process(self, level: Array) -> Process | None:
        """The rate measure of which the dropped one is whole, shrunken copies, if it is."""
        return None

    def _dropped_share(self, level: Array) -> Callable[[Array], Integral]:
        """log t ↦ t M(t), where the normalized bound is ∫ exp(-ψ(t)) M(t) dt.

        This default holds when the dropped atoms are independent of the kept ones.
        """
        dropped = self._dropped(level)
        probes = laplace_probes(self._shrunken_process(level), True)
        return lambda log_t: dropped.integrate(probes(log_t))

    def _nested_integrals(self, normalized: bool) -> int:
        """How many integrals lie within each other in its bound, which sets the work of one."""
        return 2 if normalized else 1

    def _why_not(self, likelihood: Likelihood) -> str | None:
        """Why it has no bound for this likelihood, if it has none."""
        return mismatch(likelihood, self._upper)

    def _free_parameter(self) -> Array | None:
        """A positive parameter that leaves the law alone. It lowers cost and raises error."""
        return None

    def _with_free_parameter(self, value: Array) -> "Representation":
        return self

    @classmethod
    def _makers(cls, process: Process, likelihood: Likelihood | None) -> dict[str, Maker]:
        """The ways to make this representation with no further input, by label."""
        return {cls.__name__: lambda: cls(process)}

    def _name(self) -> str:
        """The name of its public class."""
        return type(self).__name__

    def _label(self) -> str:
        """A short name for tables and legends."""
        return self._name()

    def _refuse(self, reason: str) -> Exception:
        return NotApplicable(type(self).__name__, self.process, reason)


class Shrinking(Representation):
    """A representation that drops whole copies of a rate measure, each shrunk by a random time."""

    def _shrunken_process(self, level: Array) -> Process:
        return self.process

    def _nested_integrals(self, normalized: bool) -> int:
        return 2


class NotApplicable(ValueError):
    """A representation does not exist for a process. The message lists those that do."""

    def __str__(self) -> str:
        name, process, reason = self.args
        # Listed here, and not when raised, because the survey itself catches this error.
        others = ", ".join(survey(process)[0])
        return f"{name} does not apply to {process!r}: {reason} These do apply: {others}."


def _concrete_classes(root: type[Representation]) -> Iterator[type[Representation]]:
    for cls in root.__subclasses__():
        if not inspect.isabstract(cls):
            yield cls
        yield from _concrete_classes(cls)


def survey(
    process: Any, likelihood: Likelihood | None = None
) -> tuple[dict[str, Representation], dict[str, str]]:
    """Every representation that applies to a process, and the reason for each that does not."""
    found, refused = {}, {}
    classes = _concrete_classes(Representation)  # type: ignore[type-abstract]
    for cls in sorted(classes, key=lambda cls: cls.__name__):
        for label, make in cls._makers(process, likelihood).items():
            # Only the largest weights can be had of a measure that is normalized already.
            if cls._order is None and not isinstance(process, Process):
                refused[label] = f"it needs a CRM, and {type(process).__name__} is none."
                continue
            try:
                found[label] = make()
            except NotApplicable as error:
                refused[label] = error.args[2]
    return found, refused
