"""Truncated completely random measures on JAX."""

from .bounds.costs import expected_atoms, expected_cost, expected_rejections
from .bounds.exact import bound, log_bound, truncation_error
from .bounds.hyperprior import Hyperprior
from .likelihoods import (
    Bernoulli,
    Categorical,
    Likelihood,
    NegativeBinomial,
    OddsBernoulli,
    Poisson,
)
from .processes.beta import BetaProcess
from .processes.beta_prime import BetaPrimeProcess
from .processes.custom import CustomProcess
from .processes.gamma import GammaProcess
from .processes.lomax import LomaxProcess
from .processes.stable import StableProcess
from .representations.bondesson import Bondesson
from .representations.decoupled_bondesson import DecoupledBondesson
from .representations.inverse_levy import InverseLevy
from .representations.mapped import Kernel, Mapped
from .representations.power_law import PowerLaw
from .representations.rejection import Rejection
from .representations.size_biased import SizeBiased
from .representations.thinning import Thinning
from .representations.via_gamma import via_gamma
from .sampling import Atoms, sample, sample_traits
