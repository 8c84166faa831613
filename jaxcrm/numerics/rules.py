"""Nodes and weights of the fixed quadrature and interpolation rules."""

import numpy as np
import scipy.special
from jax import Array
from numpy.polynomial import chebyshev, legendre

from .precision import real


def gauss_legendre(size: int) -> tuple[Array, Array]:
    """Nodes and weights on (0, 1)."""
    nodes, weights = legendre.leggauss(size)
    return real((nodes + 1) / 2), real(weights / 2)


def gauss_falling(size: int, linear: float, quadratic: float) -> tuple[Array, Array]:
    """Nodes and weights on (0, 1) for integrands that fall like exp(-linear t - quadratic t²)."""
    t, weights = scipy.special.roots_legendre(100)
    t, weights = (t + 1) / 2, weights / 2
    weights *= np.exp(-linear * t - quadratic * t * t)
    # Gauss nodes are the eigenvalues of t, in the polynomials that the weight makes orthonormal.
    basis = np.linalg.qr(legendre.legvander(2 * t - 1, size - 1) * np.sqrt(weights)[:, None])[0]
    nodes, vectors = np.linalg.eigh(basis.T @ (t[:, None] * basis))
    shares = vectors[0] ** 2 * np.exp(linear * nodes + quadratic * nodes * nodes)
    return real(nodes), real(weights.sum() * shares)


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
