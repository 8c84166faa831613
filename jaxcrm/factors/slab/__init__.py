"""Factors of either sign, whose usage is 0 or normal: the fit of real cells."""
