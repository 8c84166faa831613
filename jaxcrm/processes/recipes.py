"""What a process may offer beyond its density, for the parts that cannot be derived from one.

A recipe is a small record of formulas. A process offers one from its own file, with
`@SomeRecipe.offered_by(TheProcess)`, and every other process declines it with the recipe's reason.
Making a representation's recipe computes nothing, as its conditions run on plain, batched numbers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

from jax import Array

from ..arguments.conditions import Condition
from ..numerics.cumulative import Function
from ..numerics.variates import Shape
from .base import Process

Maker = TypeVar("Maker", bound=Callable[..., Any])

_OFFERS: dict[tuple[type, type], Callable[..., Any]] = {}


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """A record of formulas that a process may offer. They hold under its `conditions`."""

    conditions: Sequence[Condition] = ()
    declined: ClassVar[str]

    @classmethod
    def offered_by(cls, kind: type) -> Callable[[Maker], Maker]:
        def register(make: Maker) -> Maker:
            _OFFERS[cls, kind] = make
            return make

        return register

    @classmethod
    def find(cls, process: object, *context: Any) -> Self | None:
        """The process's recipe, or None if it declines."""
        for kind in type(process).__mro__:
            if (cls, kind) in _OFFERS:
                return _OFFERS[cls, kind](process, *context)
        return None

    @classmethod
    def of(cls, process: object) -> Self:
        """The recipe of a process that has met the `requirements`."""
        if (recipe := cls.find(process)) is None:
            raise ValueError(f"{process!r}: {cls.declined}")
        return recipe

    @classmethod
    def requirements(cls, process: object) -> Sequence[Condition]:
        recipe = cls.find(process)
        return [Condition(False, lambda: cls.declined)] if recipe is None else recipe.conditions


@dataclass(frozen=True)
class Decay(Recipe):
    """θ ν(θ) falls from a finite `limit` c to 0, as both Bondesson forms need.

    `log_mark(e)` is the log θ at which it has fallen to c exp(-e). `audits` are the conditions
    that take compiled numerics to decide.
    """

    limit: Callable[[], Array]
    log_mark: Function
    audits: Callable[[], list[Condition]] | None = None
    declined = "θ ν(θ) is unbounded near 0."


@dataclass(frozen=True)
class Split(Recipe):
    """ν is a `rest` that has a `Decay`, plus a Poisson(`mean`) number of atoms `log_mark(e)`."""

    rest: Callable[[], Process]
    mean: Array
    log_mark: Function
    declined = "split=True is for the beta process alone."


@dataclass(frozen=True)
class Marks(Recipe):
    """A probability law g with the same small-weight behaviour as θ ν, given through w = dν/dg.

    w falls as the weight grows. `crossing` is the coordinate at which log w has a given value.
    """

    log_ratio: Function
    crossing: Function
    declined = "it has no default proposal; pass a NumPyro distribution."


@dataclass(frozen=True)
class Dominated(Recipe):
    """An `envelope` μ >= ν whose tail inverts in closed form.

    `atoms`, if given, is a shortcut from arrivals to μ's log-weights, and log dν/dμ at each.
    """

    envelope: Callable[[], Process]
    atoms: Callable[[Array], tuple[Array, Array]] | None = None
    declined = "it has no default proposal; pass a larger process."


@dataclass(frozen=True)
class Sticks(Recipe):
    """The power-law rounds of a process, in the form that costs a constant for each atom.

    Round k has Poisson(`mean`) atoms W exp(-T), where W follows the process's `Marks` and T is
    `Delay(k - lag, rate, discount)`. `rest(level)` is ν without the kept rounds that the lag leaves
    unshrunk.
    """

    mean: Array
    rate: Array | float
    discount: Array
    rest: Callable[[Array], Process]
    lag: int = 0
    declined = "it is known only for the gamma, beta and beta prime processes."


@dataclass(frozen=True)
class Conjugate(Recipe):
    """The posterior under one likelihood, which is the context of the offer.

    A used atom's likelihood is h(1 | θ)^total π(θ)^zeros, or θ^total π(θ)^zeros if counts are
    unbounded. `log_mass(total, zeros)` is the log of its integral against ν, and
    `sample(key, total, zeros, shape)` draws its log-weight. After n observations, `unseen(n)` is
    π^n ν, and m more use `new_traits(n, m)` of its atoms.
    """

    log_mass: Callable[[Array, Array], Array]
    sample: Callable[[Array, Array, Array, Shape], Array]
    unseen: Callable[[Array], Process]
    new_traits: Callable[[Array, Array], Array]
    declined = "its posterior has no closed form."
