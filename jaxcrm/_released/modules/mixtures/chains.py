"""Named by the pickles of version 0.2."""

from jaxcrm.mixtures.sampler.chains import Record
from jaxcrm.mixtures.sampler.sweep import Position
