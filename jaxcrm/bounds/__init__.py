"""Truncation errors: by quadrature, in closed form, and by Monte Carlo."""
