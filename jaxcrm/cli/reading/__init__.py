"""From a user's file to columns of data. Where a file could be read in two ways that give different
answers, it is refused, with the flag that settles it."""
