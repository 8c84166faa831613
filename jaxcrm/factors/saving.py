"""What the file of a fit of factors holds."""

from typing import Any

from ..fitting.saving import File, Format
from ..inputs.matrices import Matrix
from ..inputs.schema import storable
from .binary import Binary
from .counts import Counts
from .gamma.ascent import Gammas, Tilt
from .gamma.model import GammaModel
from .gamma.state import State
from .real import Real, RealModel
from .slab.priors import Priors, Weights
from .slab.state import Factors, SlabState
from .stored import Stored

KINDS = {
    "matrix": Matrix,
    "counts": Counts,
    "binary": Binary,
    "real": Real,
    "tilt": Tilt,
    "gamma model": GammaModel,
    "gamma state": State,
    "gammas": Gammas,
    "real model": RealModel,
    "real state": SlabState,
    "real factors": Factors,
    "priors": Priors,
    "weights": Weights,
}
FORMAT = Format("jaxcrm factors", 1, KINDS)


def save(stored: Stored, path: File) -> None:
    data, fields = stored.data, ("rows", "names", "heading")
    labels = {name: storable(x) for name in fields if (x := getattr(data, name)) is not None}
    plain = stored._replace(data=data._replace(**labels), names=storable(stored.names))
    FORMAT.save(plain._asdict(), path)


def _rebuilt(fields: dict[str, Any]) -> Stored:
    stored = Stored(**fields)
    stored.data.cells.check_format()
    if stored.profiles().shape != (len(stored.steadiness), stored.data.width):
        raise ValueError("its arrays differ in their numbers of factors")
    return stored


def load(path: File) -> Stored:
    return FORMAT.load(path, _rebuilt)
