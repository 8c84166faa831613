"""What lets earlier versions' pickles open: the names that they use, and the meanings they had."""

import abc
import sys
import types
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from .inputs.tables import Table
from .mixtures import Components, DiagonalGaussian, Fit, Gaussian, Multinomial, Poisson, State
from .mixtures.data import Data
from .mixtures.families.diagonal_normal import DiagonalNormal
from .mixtures.families.full_normal import FullNormal
from .mixtures.families.multinomial import DirichletMultinomial
from .mixtures.families.poisson import GammaPoisson
from .mixtures.families.units import Units, in_parts
from .mixtures.sampler import latent
from .mixtures.sampler.chains import Record
from .mixtures.sampler.keeping import Kept
from .mixtures.sampler.problem import Problem
from .mixtures.sampler.sweep import Chain, Position
from .mixtures.summaries import from_gibbs, from_numpyro, saving
from .posteriors import slots
from .species import Survey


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


class FixedDiagonalGaussian(FixedGaussian, DiagonalGaussian):
    pass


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
    kept, others = Kept(old["record"], None, None, None), ("position", "seed", "tolerance")
    data = Data.plain(old["y"])
    return from_gibbs.GibbsDraws(data, old["problem"], kept, *(old[name] for name in others))


def _becoming(convert: Callable[[dict[str, Any]], Any], base: type = eqx.Module) -> type:
    """A class whose instances, as they are unpickled, turn into what `convert` makes of them."""

    def restore(self: Any, old: dict[str, Any]) -> None:
        new = convert(old)
        vars(self).update(vars(new))
        object.__setattr__(self, "__class__", type(new))

    return type(base)("Stored", (base,), {"__setstate__": restore})


class _StoredKept:
    def __new__(cls, *fields: Any) -> Any:
        return saving.migrated(any(fields[5:]), **dict(zip(Kept._fields, fields[:5], strict=False)))


def _restore_survey(self: Survey, stored: dict[str, Any]) -> None:
    """One of version 0.3 has one opinion, and no parameters but its candidates' weights."""
    weights = {name: {"weight": x} for name, x in stored["weights"].items()}
    vars(self).update({"parameters": weights, "_second": stored["_unseen"]} | stored)


Survey.__setstate__ = _restore_survey  # type: ignore[attr-defined]

_NAMES: dict[str, dict[str, Any]] = {
    "_tables": {"Table": Table},
    "mixtures.chains": {"Position": Position, "Record": Record},
    "mixtures.components": {"Components": Components},
    "mixtures.discrete": {"Multinomial": Multinomial, "Poisson": FixedPoisson},
    "mixtures.fitting": {"GibbsDraws": _becoming(_draws, abc.ABC), "_terms": None},
    "mixtures.from_numpyro": vars(from_numpyro),
    "mixtures.gaussian": {
        "DiagonalGaussian": FixedDiagonalGaussian,
        "Gaussian": FixedGaussian,
        "_Diagonal": _becoming(lambda old: _normal(DiagonalNormal, old)),
        "_Full": _becoming(lambda old: _normal(FullNormal, old)),
    },
    "mixtures.latent": vars(latent),
    "mixtures.summary": {"Fit": Fit},
    "mixtures.sweeps": {"Chain": Chain, "Problem": _becoming(_problem), "State": State},
    "mixtures.weights": vars(slots),
    # Those of version 0.3.
    "mixtures.sampler.running": {"Kept": _StoredKept},
    "mixtures.sampler.weights": vars(slots),
}

for _path, _names in _NAMES.items():
    _module = sys.modules.setdefault(f"jaxcrm.{_path}", types.ModuleType(f"jaxcrm.{_path}"))
    vars(_module).update({name: x for name, x in _names.items() if not name.startswith("__")})
