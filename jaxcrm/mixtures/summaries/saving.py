"""A fit as a file that holds no code.

Its metadata is a tree. A node is a JSON scalar, or an object with one key, its tag: "array" with
the number of an entry, "tuple" or "dict" with nodes, or a tag of `KINDS` with that kind's fields by
name. A change to any of those fields needs a new `FORMAT`, and a migration from the old one.
Format 1 lacks the field "glided" of "kept", whose default is right for it.
"""

import dataclasses
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from ...bounds.hyperprior import Hyperprior
from ...inputs.arguments import show
from ...inputs.columns import Column
from ...inputs.schema import Schema
from ...inputs.tables import Table
from ...processes.beta import BetaProcess
from ...processes.beta_prime import BetaPrimeProcess
from ...processes.gamma import GammaProcess
from ...processes.lomax import LomaxProcess
from ...processes.pitman_yor import PitmanYor
from ...processes.stable import StableProcess
from ..data import Data
from ..families.diagonal_normal import DiagonalNormal
from ..families.full_normal import FullNormal
from ..families.multinomial import DirichletMultinomial
from ..families.poisson import GammaPoisson
from ..families.product import Product
from ..families.units import Units
from ..sampler.chains import Record
from ..sampler.latent import Prior
from ..sampler.problem import Problem
from ..sampler.refill import Gaps
from ..sampler.running import Kept
from ..sampler.sweep import Position
from . import archive
from .draws import Draws
from .from_gibbs import GibbsDraws

CONTENT, FORMAT = "jaxcrm mixture", 2
PROCESSES: dict[str, Any] = {
    "pitman-yor": PitmanYor,
    "gamma": GammaProcess,
    "beta": BetaProcess,
    "beta-prime": BetaPrimeProcess,
    "lomax": LomaxProcess,
    "stable": StableProcess,
}
LAWS: dict[str, Any] = {
    "beta law": dist.Beta,
    "exponential law": dist.Exponential,
    "gamma law": dist.Gamma,
    "half-cauchy law": dist.HalfCauchy,
    "half-normal law": dist.HalfNormal,
    "log-uniform law": dist.LogUniform,
    "lognormal law": dist.LogNormal,
    "uniform law": dist.Uniform,
}
KINDS: dict[str, Any] = {
    **PROCESSES,
    **LAWS,
    "full normal": FullNormal,
    "diagonal normal": DiagonalNormal,
    "counts": GammaPoisson,
    "chances": DirichletMultinomial,
    "product": Product,
    "units": Units,
    "data": Data,
    "table": Table,
    "schema": Schema,
    "column": Column,
    "gaps": Gaps,
    "kept": Kept,
    "record": Record,
    "position": Position,
}
_TAGS = {kind: tag for tag, kind in KINDS.items()}
_PICKLE = "Such a file holds no code, so pickle this fit instead."


def _fields(kind: Any) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(kind.arg_constraints if issubclass(kind, dist.Distribution) else kind._fields)


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, np.ndarray | np.number | jax.Array):
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in (tuple, list):
        return {"tuple": [_encode(part, arrays) for part in value]}
    if type(value) is dict:
        return {"dict": {name: _encode(part, arrays) for name, part in value.items()}}
    if isinstance(value, Hyperprior) and value.build in PROCESSES.values():
        return {"hyperprior": _encode((_TAGS[value.build], value.priors | value.fixed), arrays)}
    if type(value) not in _TAGS:
        raise TypeError(f"save cannot store {show(value)}, which is not built in. {_PICKLE}")
    parts = {name: _encode(getattr(value, name), arrays) for name in _fields(type(value))}
    return {_TAGS[type(value)]: parts}


def _decode(node: Any, source: archive.Archive) -> Any:
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    if tag == "array":
        return source.array(int(content))[()]
    if tag == "tuple":
        return tuple(_decode(part, source) for part in content)
    if tag == "hyperprior":
        name, parameters = _decode(content, source)
        return Hyperprior(PROCESSES[name], **parameters)
    parts = {name: _decode(part, source) for name, part in content.items()}
    if tag == "chances" and not _sizes_agree(parts):
        raise ValueError("its categories are not those of its prior")
    return parts if tag == "dict" else KINDS[tag](**parts)


def _sizes_agree(parts: dict[str, Any]) -> bool:
    sizes = parts["categories"] or (len(parts["base"]),)
    return min(sizes) > 0 and sum(sizes) == len(parts["base"])


def save(draws: Draws, path: str | os.PathLike[str]) -> None:
    if not isinstance(draws, GibbsDraws):
        raise TypeError(f"save cannot store a fit from summarize, whose model is code. {_PICKLE}")
    problem, data, arrays = draws.problem, draws.data.without_labels(), list[np.ndarray]()
    subject: Any = problem.prior.subject
    # A name may be any object, such as a time. Those that JSON lacks are kept as text.
    plain = (bool, int, float, str, tuple, np.number)
    columns = [
        x if isinstance(x.name, plain) else x._replace(name=str(x.name))
        for x in data.schema.columns
    ]
    content = {
        "data": data._replace(schema=data.schema._replace(columns=tuple(columns))),
        "process": subject if isinstance(subject, Hyperprior) else subject.model.process,
        "components": problem.family,
        "points": problem.y,
        "log_predictive": problem.log_predictive,
        "gaps": problem.gaps,
        "split_merge": problem.split_merge,
        "kept": draws.kept,
        "position": draws.position,
        "seed": draws.seed,
        "tolerance": draws.tolerance,
    }
    metadata = {"content": CONTENT, "format": FORMAT, "fit": _encode(content, arrays)}
    archive.write(Path(path), metadata, arrays)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # whatever is wrong in a file, the remedy is the same
        raise ValueError(
            f"{str(path)!r} is not a whole file from Fit.save: it is cut off, damaged or of "
            f"another kind ({type(error).__name__}: {error}). Copy it again, or save the fit again."
        ) from error


def _rebuilt(own: dict[str, Any]) -> GibbsDraws:
    points, kept, position = own["points"], own["kept"], own["position"]
    rows, level = len(own["data"].table.values), kept.record.log_shares.shape[2] - 1
    if not len(points) == rows == position.labels.shape[1]:
        raise ValueError("its arrays differ in their numbers of rows")
    for labels in (x for x in (position.labels, kept.labels, kept.watched) if x is not None):
        if not 0 <= labels.min() <= labels.max() < level:
            raise ValueError("it has a label beyond its slots")
    given = own["components"], points, own["log_predictive"], rows, own["split_merge"]
    problem = Problem(Prior.of(own["process"]), *given, gaps=own["gaps"])
    return GibbsDraws(own["data"], problem, kept, position, own["seed"], own["tolerance"])


def load(path: str | os.PathLike[str]) -> GibbsDraws:
    with (path := Path(path)).open("rb") as file:
        with _blaming(path):
            source = archive.Archive(zipfile.ZipFile(file), os.fstat(file.fileno()).st_size)
            if source.metadata["content"] != CONTENT:
                raise ValueError("it holds no mixture")
            newer = source.metadata["format"] > FORMAT
        if newer:
            raise ValueError(
                f"{str(path)!r} has format {source.metadata['format']}, from a newer jaxcrm. This "
                f"version reads up to {FORMAT}. Upgrade jaxcrm."
            )
        with _blaming(path):
            return _rebuilt(_decode(source.metadata["fit"], source))
