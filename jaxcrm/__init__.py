"""Truncated completely random measures on JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from . import _startup  # noqa: F401  # it must come before JAX

# isort: split
from . import distributions, inference, pickled
from .backend.cache import use_cache
from .bounds.closed_forms import closed_form_bound
from .bounds.costs import expected_atoms, expected_cost, expected_rejections
from .bounds.exact import bound, log_bound, truncation_error
from .bounds.hyperprior import Hyperprior
from .bounds.monte_carlo import Estimate, estimate_bound, miss_probability
from .likelihoods import (
    Bernoulli,
    Categorical,
    Likelihood,
    NegativeBinomial,
    OddsBernoulli,
    Poisson,
)
from .planning.comparison import compare
from .planning.level import choose_level
from .planning.tuning import Plan, tune, tune_for_cost
from .posteriors.expectations import calibrate, cluster_count_law, expected_traits
from .posteriors.posterior import Posterior, posterior
from .processes.beta import BetaProcess
from .processes.beta_prime import BetaPrimeProcess
from .processes.custom import CustomProcess
from .processes.gamma import GammaProcess
from .processes.lomax import LomaxProcess
from .processes.pitman_yor import PitmanYor
from .processes.stable import StableProcess
from .representations.bondesson import Bondesson
from .representations.compensated import Compensated
from .representations.decoupled_bondesson import DecoupledBondesson
from .representations.exchangeable import Exchangeable
from .representations.inverse_levy import InverseLevy
from .representations.mapped import Kernel, Mapped
from .representations.power_law import PowerLaw
from .representations.rejection import Rejection
from .representations.size_biased import SizeBiased
from .representations.thinning import Thinning
from .representations.via_gamma import via_gamma
from .sampling import Atoms, sample, sample_traits

if TYPE_CHECKING:
    from . import factors, mixtures, species

__version__ = "0.5.0"

__all__ = [
    "Atoms",
    "Bernoulli",
    "BetaPrimeProcess",
    "BetaProcess",
    "Bondesson",
    "Categorical",
    "Compensated",
    "CustomProcess",
    "DecoupledBondesson",
    "Estimate",
    "Exchangeable",
    "GammaProcess",
    "Hyperprior",
    "InverseLevy",
    "Kernel",
    "Likelihood",
    "LomaxProcess",
    "Mapped",
    "NegativeBinomial",
    "OddsBernoulli",
    "PitmanYor",
    "Plan",
    "Poisson",
    "Posterior",
    "PowerLaw",
    "Rejection",
    "SizeBiased",
    "StableProcess",
    "Thinning",
    "bound",
    "calibrate",
    "choose_level",
    "closed_form_bound",
    "cluster_count_law",
    "compare",
    "distributions",
    "estimate_bound",
    "expected_atoms",
    "expected_cost",
    "expected_rejections",
    "expected_traits",
    "factors",
    "inference",
    "log_bound",
    "miss_probability",
    "mixtures",
    "posterior",
    "sample",
    "sample_traits",
    "species",
    "truncation_error",
    "tune",
    "tune_for_cost",
    "use_cache",
    "via_gamma",
]

pickled.name_classes_of(__name__)
__path__.append(pickled.old_modules(__name__))


def __getattr__(name: str) -> Any:
    if name in ("factors", "mixtures", "species"):  # the ready fits load on first use
        return importlib.import_module(f"{__name__}.{name}")
    message = f"module 'jaxcrm' has no attribute {name!r}."
    if name in distributions.__all__:
        message += f" Write: from jaxcrm.distributions import {name}"
    raise AttributeError(message)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
