"""Named by the pickles of version 0.2."""

from jaxcrm.mixtures.summaries.from_numpyro import NumPyroDraws, _terms
