"""What a process may offer to the representations that cannot be derived from a density."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from jax import Array

if TYPE_CHECKING:
    from .base import Process


class Marks(NamedTuple):
    """A probability law g with the same small-weight behaviour as θ ν, given through w = dν/dg.

    w falls as the weight grows. `crossing` is the coordinate at which log w has a given value.
    """

    log_ratio: Callable[[Array], Array]
    crossing: Callable[[Array], Array]


class Sticks(NamedTuple):
    """The power-law rounds of a process, in the form that costs a constant for each atom.

    Round k has Poisson(`mean`) atoms W exp(-T), where W follows the process's `Marks` and T is
    `Delay(k - lag, rate, discount)`, with the process's `_sticks_lag`. `rest(level)` is ν without
    the kept rounds that the lag leaves unshrunk.
    """

    mean: Array
    rate: Array
    discount: Array
    rest: Callable[[Array], "Process"]
