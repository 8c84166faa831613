"""Named by the pickles of version 0.2."""

from jaxcrm.posteriors.slots import Weights, _ByQuadrature, _Gamma, _PitmanYor
