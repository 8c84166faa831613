"""Factors and shares that are positive, with gamma laws: the fit of counts and binary cells."""
