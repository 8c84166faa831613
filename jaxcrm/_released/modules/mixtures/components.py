"""Named by the pickles of version 0.2."""

from jaxcrm.mixtures import Components
