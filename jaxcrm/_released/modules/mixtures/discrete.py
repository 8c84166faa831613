"""Named by the pickles of version 0.2."""

from jaxcrm._released import FixedPoisson as Poisson
from jaxcrm.mixtures import Multinomial
