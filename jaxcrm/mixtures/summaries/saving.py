"""What the file of a mixture holds."""

from typing import Any

from ... import Hyperprior
from ...fitting.saving import PICKLE, File, Format
from ..data import Data
from ..families.diagonal_normal import DiagonalNormal
from ..families.full_normal import FullNormal
from ..families.multinomial import CodedCategories, DirichletMultinomial
from ..families.poisson import GammaPoisson
from ..families.product import Product
from ..families.units import Units
from ..sampler.chains import Record
from ..sampler.hamiltonian import HAMILTONIAN
from ..sampler.keeping import Kept
from ..sampler.latent import Prior
from ..sampler.problem import Problem
from ..sampler.refill import Gaps
from ..sampler.sweep import Position
from .draws import Draws
from .from_gibbs import GibbsDraws


def _chances(kind: Any) -> Any:
    def checked(**fields: Any) -> Any:
        sizes = fields["categories"] or (len(fields["base"]),)
        if min(sizes) <= 0 or sum(sizes) != len(fields["base"]):
            raise ValueError("its categories are not those of its prior")
        return kind(**fields)

    return checked


def migrated(glided: bool = False, **fields: Any) -> Kept:
    """The kept draws of an earlier format. Format 2 has a flag for Hamiltonian steps, and format 1
    had none of them."""
    fields.setdefault("extra_moves", (HAMILTONIAN,) * glided)
    return Kept(**fields)


FORMAT = Format(
    "jaxcrm mixture",
    3,
    {
        "full normal": FullNormal,
        "diagonal normal": DiagonalNormal,
        "counts": GammaPoisson,
        "chances": DirichletMultinomial,
        "codes": CodedCategories,
        "product": Product,
        "units": Units,
        "data": Data,
        "gaps": Gaps,
        "kept": Kept,
        "record": Record,
        "position": Position,
    },
    {
        "chances": _chances(DirichletMultinomial),
        "codes": _chances(CodedCategories),
        "kept": migrated,
    },
)


def save(draws: Draws, path: File) -> None:
    if not isinstance(draws, GibbsDraws):
        raise TypeError(f"save cannot store a fit from summarize, whose model is code. {PICKLE}")
    problem = draws.problem
    subject: Any = problem.prior.subject
    content = {
        "data": draws.data.without_labels(),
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
    FORMAT.save(content, path)


def _rebuilt(stored: dict[str, Any]) -> GibbsDraws:
    points = stored["points"]
    kept = stored["kept"]
    position = stored["position"]
    rows = len(stored["data"].table.values)
    level = kept.record.log_shares.shape[2] - 1
    if not len(points) == rows == position.labels.shape[1]:
        raise ValueError("its arrays differ in their numbers of rows")
    for labels in (x for x in (position.labels, kept.labels, kept.watched) if x is not None):
        if not 0 <= labels.min() <= labels.max() < level:
            raise ValueError("it has a label beyond its slots")
    given = stored["components"], points, stored["log_predictive"], rows, stored["split_merge"]
    problem = Problem(Prior.of(stored["process"]), *given, gaps=stored["gaps"])
    return GibbsDraws(stored["data"], problem, kept, position, stored["seed"], stored["tolerance"])


def load(path: File) -> GibbsDraws:
    return FORMAT.load(path, _rebuilt)
