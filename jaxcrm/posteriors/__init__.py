"""A process given data: evidence, predictions, draws, and the error of a level."""

from .. import pickled

__path__.append(pickled.old_modules(__name__))
