"""The Gibbs sampler. It knows no family."""

from ... import pickled

__path__.append(pickled.old_modules(__name__))
