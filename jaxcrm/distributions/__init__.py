"""NumPyro distributions. Values are log-weights: pass them as `logits=`, or exponentiate them."""

from .dirichlet import DirichletProcess
from .likelihood_process import LikelihoodProcess
from .reparam import CRMReparam
from .truncated import TruncatedCRM, TruncatedNCRM

__all__ = ["CRMReparam", "DirichletProcess", "LikelihoodProcess", "TruncatedCRM", "TruncatedNCRM"]
