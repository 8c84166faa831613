"""Quadrature, inversion, special functions and random variates. Nothing here knows a CRM."""
