"""Named by the pickles of version 0.2."""

from jaxcrm._released import FixedDiagonalGaussian as DiagonalGaussian
from jaxcrm._released import FixedGaussian as Gaussian
from jaxcrm._released import StoredDiagonalNormal as _Diagonal
from jaxcrm._released import StoredFullNormal as _Full
