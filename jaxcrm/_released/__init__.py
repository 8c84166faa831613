"""What lets the pickles of earlier releases open. Only such a pickle loads it.

This module has the meanings that their classes had. `modules/` has the modules that they name and
that the package no longer has. It is on the search path of each package that had them.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from .. import pickled
from ..arguments.containers.table import Table
from ..mixtures import Components, DiagonalGaussian, Gaussian, Multinomial, Poisson
from ..mixtures.data import Data
from ..mixtures.families.diagonal_normal import DiagonalNormal
from ..mixtures.families.full_normal import FullNormal
from ..mixtures.families.multinomial import DirichletMultinomial
from ..mixtures.families.poisson import GammaPoisson
from ..mixtures.families.units import Units, in_parts
from ..mixtures.sampler.keeping import Kept
from ..mixtures.sampler.problem import Problem
from ..mixtures.summaries import from_gibbs, saving


@pickled.named("FixedGaussian")
class FixedGaussian(Gaussian):
    """Its prior's mean is the data's, and a cluster has a tenth of each column's variance."""

    def for_table(self, table: Table) -> Components:
        y = table.rows
        variances = np.where(np.ptp(y, axis=0) > 0, y.var(0), 1.0)
        size = 1 if self._diagonal else len(self._kept_columns(y))
        mean = y.mean(0) if self.mean is None else self.mean
        df = size + 2 if self.df is None else self.df
        scale = variances / 10 if self.scale is None else self.scale
        whole = (DiagonalGaussian if self._diagonal else Gaussian)(mean, self.strength, df, scale)
        return whole._for_kept(table, self._kept_columns(y))


@pickled.named("FixedDiagonalGaussian")
class FixedDiagonalGaussian(FixedGaussian, DiagonalGaussian):
    pass


@pickled.named("FixedPoisson")
class FixedPoisson(Poisson):
    """Its prior has each column's own mean, plus 1 / n."""

    def for_table(self, table: Table) -> Components:
        family: Any = super().for_table(table)
        return GammaPoisson(
            family.shape, family.rate * (1 if family.size is None else family.shape), None, ()
        )


def _normal(kind: type, old: dict[str, Any]) -> Any:
    units = Units(in_parts(np.asarray(old["centre"], float)), old["spread"], old["kept"])
    excess = old["df"] - (len(old["mean"]) if kind is FullNormal else 1)
    return kind(units, old["mean"], old["strength"], excess, old["scale"], None, ())


def _problem(old: dict[str, Any]) -> Problem:
    family = old["family"]
    if isinstance(family, Poisson):
        family = GammaPoisson(family.shape, family.rate, None, ())
    elif isinstance(family, Multinomial):
        family = DirichletMultinomial(family.concentration, None, family.categories, False)
    others = (old[name] for name in ("y", "log_predictive", "n", "split_merge"))
    return Problem(old["prior"], family, *others)


def _draws(old: dict[str, Any]) -> Any:
    kept = Kept(old["record"], None, None, None)
    others = ("position", "seed", "tolerance")
    data = Data.plain(old["y"])
    return from_gibbs.GibbsDraws(data, old["problem"], kept, *(old[name] for name in others))


def _becoming(convert: Callable[[dict[str, Any]], Any], base: type = eqx.Module) -> type:
    """A class whose instances, as they are unpickled, turn into what `convert` makes of them."""

    def restore(self: Any, old: dict[str, Any]) -> None:
        new = convert(old)
        vars(self).update(vars(new))
        object.__setattr__(self, "__class__", type(new))

    return type(base)("Stored", (base,), {"__setstate__": restore})


class StoredKept:
    def __new__(cls, *fields: Any) -> Any:
        return saving.migrated(any(fields[5:]), **dict(zip(Kept._fields, fields[:5], strict=False)))


StoredDraws = _becoming(_draws, abc.ABC)
StoredDiagonalNormal = _becoming(lambda old: _normal(DiagonalNormal, old))
StoredFullNormal = _becoming(lambda old: _normal(FullNormal, old))
StoredProblem = _becoming(_problem)
