"""The line between the two halves: all that the ready fits and the command take from the engine.

They may use the engine's public names, the modules in `TOOLBOXES`, and the names below. A test
holds them to that, so the rest of the engine can change without a look at the fits.
"""

from . import pickled
from .backend.cache import kept_programs
from .backend.platforms import repeated
from .backend.unstable import eagerly, model_arguments
from .distributions.reparam import truncation_behind
from .distributions.sites import TraceSite, is_latent, mixture_at, unwrapped
from .inference.features import Summary, summarize
from .inference.standard import as_fitted
from .planning.comparison import Comparison, compare_by
from .planning.level import MAX_LEVEL
from .planning.search import first_success
from .posteriors.gibbs_type import GibbsType, clusters_of
from .posteriors.slots import ByHeight, Sampler, Weights, sampler_for
from .processes.base import Process, as_process
from .processes.pitman_yor import as_prior
from .representations.base import Representation
from .representations.compensated import Sizes
from .representations.resolve import Truncatable, as_representation

# These know no random measure.
TOOLBOXES = (
    "arguments",
    "backend.buckets",
    "backend.compiling",
    "backend.control",
    "backend.devices",
    "backend.members",
    "backend.threads",
    "inference.diagnostics",
    "inference.rounds",
    "numerics",
    "pickled",
    "reporting",
)

__all__ = [
    "ByHeight",
    "Comparison",
    "GibbsType",
    "MAX_LEVEL",
    "Process",
    "Representation",
    "Sampler",
    "Sizes",
    "Summary",
    "TraceSite",
    "Truncatable",
    "Weights",
    "as_fitted",
    "as_prior",
    "as_process",
    "as_representation",
    "clusters_of",
    "compare_by",
    "eagerly",
    "first_success",
    "is_latent",
    "kept_programs",
    "mixture_at",
    "model_arguments",
    "repeated",
    "sampler_for",
    "summarize",
    "truncation_behind",
    "unwrapped",
]

pickled.name_classes_of("jaxcrm.posteriors")  # the engine itself does not load `slots`
