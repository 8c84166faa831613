"""From what a user passes to the representation that it stands for."""

from ..arguments.checks import instance
from ..processes.base import Process
from ..processes.pitman_yor import PitmanYor
from .base import Representation
from .compensated import Compensated, CompensatedShares
from .exchangeable import Exchangeable
from .inverse_levy import InverseLevy
from .shares import ExchangeableShares, RankedShares

Truncatable = Representation | Process | PitmanYor

_FOR_SHARES = {
    InverseLevy: RankedShares,
    Exchangeable: ExchangeableShares,
    Compensated: CompensatedShares,
}


def as_representation(value: object) -> Representation:
    """The representation that an argument stands for. A bare process stands for its inverse-Lévy
    series."""
    if isinstance(value, Process | PitmanYor):
        value = InverseLevy(value)
    example = "a process or a representation, such as GammaProcess(1, 1) or Bondesson(process)"
    checked = instance("representation", value, Representation, example)
    if isinstance(checked.process, PitmanYor) and type(checked) in _FOR_SHARES:
        return _FOR_SHARES[type(checked)](checked.process)
    return checked
