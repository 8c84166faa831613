"""Named by the pickles of version 0.2."""

from jaxcrm._released import StoredProblem as Problem
from jaxcrm.mixtures import State
from jaxcrm.mixtures.sampler.sweep import Chain
