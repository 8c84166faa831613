"""Named by the pickles of version 0.2."""

from jaxcrm._released import StoredDraws as GibbsDraws
from jaxcrm.mixtures.summaries.from_gibbs import _terms
