"""Mixtures of conjugate components, fitted by Gibbs sampling, and summaries of any mixture fit."""

from ..inputs.tables import Table
from .families.abilities import Coordinates
from .families.base import Components
from .families.features import Feature
from .families.gaussian import DiagonalGaussian, Gaussian
from .families.multinomial import Multinomial
from .families.poisson import Poisson
from .fitting import fit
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
