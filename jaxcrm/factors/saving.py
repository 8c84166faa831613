"""What the file of a fit of factors holds."""

from typing import Any

import numpy as np

from ..fitting.saving import File, Format
from ..tables.matrices import Matrix
from ..tables.schema import storable
from .binary import Binary
from .counts import Counts
from .gamma.ascent import Gammas, Tilt
from .gamma.kernel import SharePrior
from .gamma.masks import Masks
from .gamma.model import GammaModel
from .gamma.state import GammaState
from .law import Findings, Uses, spread_rows
from .real import Real, RealModel
from .slab.priors import ChanceDensity, Priors
from .slab.state import Factors, SlabState
from .stored import Stored

KINDS = {
    "matrix": Matrix,
    "findings": Findings,
    "uses": Uses,
    "counts": Counts,
    "binary": Binary,
    "real": Real,
    "tilt": Tilt,
    "gamma model": GammaModel,
    "gamma state": GammaState,
    "gammas": Gammas,
    "masks": Masks,
    "mask prior": SharePrior,
    "real model": RealModel,
    "real state": SlabState,
    "real factors": Factors,
    "priors": Priors,
    "weights": ChanceDensity,
}


def _gamma_state(
    factors: Gammas, noise: Any, tables: Any = None, rows: Any = None, **rest: Any
) -> GammaState:
    """Read a state of counts. Format 1 has one dispersion for all the columns, and two fields that
    were always empty."""
    return GammaState(factors=factors, noise=np.zeros(len(factors.log_mean)) + noise, **rest)


def _real_model(odds: Any = None, **rest: Any) -> RealModel:
    """Read a model of real cells. Format 1 also says how the process was read, which its weights
    hold."""
    return RealModel(**rest)


FORMAT = Format(
    "jaxcrm factors", 2, KINDS, {"gamma state": _gamma_state, "real model": _real_model}
)


def save(stored: Stored, path: File) -> None:
    data, fields = stored.data, ("rows", "names", "heading")
    labels = {name: storable(x) for name in fields if (x := getattr(data, name)) is not None}
    plain = stored._replace(
        data=data._replace(**labels),
        names=storable(stored.names),
        catalogue=storable(stored.catalogue),
    )
    FORMAT.save(plain._asdict(), path)


def _from_format_1(fields: dict[str, Any]) -> Stored:
    """Migrate a fit of format 1. It had no review, which is done when it is first needed, and it
    kept only the names of the known factors that it used."""
    data, model, state, usage = (fields[name] for name in ("data", "model", "state", "usage"))
    found = Findings(state, fields["steadiness"], uses=None if usage is None else Uses(usage))
    if usage is None:
        problem = model.problem(spread_rows(data.cells, model.columns))
        usage = problem.usage(problem.settled(state))
    named = dict(zip(state.sources, fields["names"], strict=True))
    catalogue = tuple(named.get(k, f"known {k + 1}") for k in range(len(model.known)))
    sizes = model.sizes(state, usage, data.cells.shape[0])
    rest = {name: fields[name] for name in ("names", "sample", "level", "stopped")}
    return Stored(data, model, found, catalogue=catalogue, sizes=sizes, **rest)


def _rebuilt(fields: dict[str, Any]) -> Stored:
    fields["data"].cells.check_format()
    stored = Stored(**fields) if "found" in fields else _from_format_1(fields)
    if stored.profiles().shape != (len(stored.found.steadiness), stored.data.width):
        raise ValueError("its arrays differ in their numbers of factors")
    return stored


def load(path: File) -> Stored:
    return FORMAT.load(path, _rebuilt)
