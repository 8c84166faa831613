"""A process given data: evidence, predictions, draws, and the error of a level."""
