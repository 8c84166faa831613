"""Mixtures of conjugate components, fitted by Gibbs sampling, and summaries of any mixture fit."""

from .components import Components
from .discrete import Multinomial, Poisson
from .fitting import fit
from .from_numpyro import summarize
from .gaussian import DiagonalGaussian, Gaussian
from .summary import Fit
from .sweeps import State, start, sweep

__all__ = [
    "Components",
    "DiagonalGaussian",
    "Fit",
    "Gaussian",
    "Multinomial",
    "Poisson",
    "State",
    "fit",
    "start",
    "summarize",
    "sweep",
]
