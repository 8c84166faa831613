"""Mixtures of conjugate components, fitted by Gibbs sampling, and summaries of any mixture fit."""

from .. import pickled
from ..arguments.containers.table import Table
from .families.abilities import Coordinates
from .families.base import Components
from .families.features import Feature
from .families.gaussian import DiagonalGaussian, Gaussian
from .families.multinomial import Multinomial
from .families.poisson import Poisson
from .gibbs_fit import fit
from .sampler.state import State, start, sweep
from .summaries.fit import Fit, load
from .summaries.from_numpyro import summarize

__all__ = [
    "Components",
    "Coordinates",
    "DiagonalGaussian",
    "Feature",
    "Fit",
    "Gaussian",
    "Multinomial",
    "Poisson",
    "State",
    "Table",
    "fit",
    "load",
    "start",
    "summarize",
    "sweep",
]

pickled.name_classes_of(__name__)
pickled.name_classes_of("jaxcrm.tables")
__path__.append(pickled.old_modules(__name__))
