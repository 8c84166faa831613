"""NumPyro distributions. Values are log-weights: pass them as `logits=`, or exponentiate them."""

from .. import pickled
from .dirichlet import DirichletProcess
from .groups import GroupCounts, GroupWeights
from .likelihood_process import LikelihoodProcess
from .reparam import CRMReparam
from .slot_gibbs import SlotGibbs
from .sparse import LogGamma, LogWeibull
from .truncated import TruncatedCRM, TruncatedNCRM

__all__ = [
    "CRMReparam",
    "DirichletProcess",
    "GroupCounts",
    "GroupWeights",
    "LikelihoodProcess",
    "LogGamma",
    "LogWeibull",
    "SlotGibbs",
    "TruncatedCRM",
    "TruncatedNCRM",
]

pickled.name_classes_of(__name__)
