"""Nodes and weights of the fixed quadrature and interpolation rules."""

import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, legendre

from .precision import real


def gauss_legendre(size: int) -> tuple[Array, Array]:
    """Nodes and weights on (0, 1)."""
    nodes, weights = legendre.leggauss(size)
    return real((nodes + 1) / 2), real(weights / 2)


def gauss_lobatto(size: int) -> tuple[Array, Array]:
    """Nodes on [0, 1], and three columns: the weights, and the two last Legendre coefficients."""
    last = legendre.Legendre.basis(size - 1)
    nodes = np.concatenate([[-1.0], np.sort(last.deriv().roots().real), [1.0]])
    coefficients = np.linalg.inv(legendre.legvander(nodes, size - 1))
    return real((nodes + 1) / 2), real(coefficients[[0, -2, -1]].T)


def chebyshev_rule(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes on (-1, 1), the map from values to Chebyshev coefficients, and from those to powers."""
    nodes = chebyshev.chebpts1(size)
    powers = [np.pad(chebyshev.cheb2poly(row), (0, size))[:size] for row in np.eye(size)]
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, size - 1)).T, np.array(powers)
