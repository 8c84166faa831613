"""The paper's rate measures in mpmath and SciPy. No code here comes from the library."""

import math

import jax.numpy as jnp
import mpmath as mp
import numpy as np
from scipy import integrate

import jaxcrm as crm


def tempered_stable(log_weight, params):
    mass, rate, d = params
    return jnp.log(mass) - (1 + d) * log_weight - rate * jnp.exp(2 * log_weight)


def make(family, mass, a, d):
    if family == "custom":
        return crm.CustomProcess(tempered_stable, (mass, a, d))
    if family == "stable":
        return crm.StableProcess(mass, d)
    kind = {"gamma": "Gamma", "beta": "Beta", "beta_prime": "BetaPrime", "lomax": "Lomax"}[family]
    return getattr(crm, f"{kind}Process")(mass, a, d)


def density(family, mass, a, d, m=math):
    """θ ↦ ν(θ), with `m` either math or mpmath."""
    if family in ("beta", "beta_prime"):
        log_gamma = m.loggamma if m is mp else m.lgamma
        c = mass * m.exp(log_gamma(a + 1) - log_gamma(1 - d) - log_gamma(a + d))
    else:
        c = {"stable": mass * d, "custom": mass * m.gamma(1 - d)}.get(family) or mass * a ** (1 - d)
        c /= m.gamma(1 - d)
    factor = {
        "gamma": lambda x: m.exp(-a * x),
        "beta": lambda x: (1 - x) ** (a + d - 1) if x < 1 else 0,
        "beta_prime": lambda x: (1 + x) ** -a,
        "lomax": lambda x: (1 + a * x) ** (d - 1),
        "stable": lambda x: 1,
        "custom": lambda x: m.exp(-a * x * x),
    }[family]
    return lambda x: c * x ** (-1 - d) * factor(x)


def tail(family, mass, a, d, weight):
    """ν[weight, ∞) from mpmath's incomplete gamma and beta functions."""
    mass, a, d, x = map(mp.mpf, (mass, a, d, weight))
    if family == "stable":
        return mass * x**-d / mp.gamma(1 - d)
    if family == "custom":
        return mass * a ** (d / 2) * mp.gammainc(-d / 2, a * x * x) / 2
    if family == "gamma":
        return mass * a * mp.gammainc(-d, a * x) / mp.gamma(1 - d)
    if family == "lomax":
        growth = mp.log1p(1 / (a * x))
        return mass * a * (mp.expm1(d * growth) / d if d else growth) / mp.gamma(1 - d)
    c = mass * mp.gamma(a + 1) / (mp.gamma(1 - d) * mp.gamma(a + d))
    share, rest = (x, 1 - x) if family == "beta" else (x / (1 + x), 1 / (1 + x))
    if share > 0.25 / max(a, 1):
        return c * rest ** (a + d) / (a + d) * mp.hyp2f1(a + d, 1 + d, a + d + 1, rest)
    split = 0.5 / max(a, 1)
    total, k, term = mp.mpf(0), 0, mp.mpf(1)
    while k < 200:  # the binomial series of (1 - θ)^(α+d-1), integrated up to the split
        total += term * (
            (split ** (k - d) - share ** (k - d)) / (k - d) if k != d else mp.log(split / share)
        )
        k, term = k + 1, term * (k + 1 - a - d) / (k + 1)
    return c * total + tail("beta", mass, a, d, split)


def integral(family, parameters, function, low=1e-100, high=None):
    """∫ function(θ) ν(dθ) over (low, high), in log θ."""
    nu = density(family, *parameters)
    high = min(high or 1e100, 1.0 if family == "beta" else 1e100)
    knots = np.unique(
        np.clip([-230, -60, -25, -10, -4, -1, 0, 2, 6, 30, 230], *np.log([low, high]))
    )

    def integrand(x):
        return function(math.exp(x)) * nu(math.exp(x)) * math.exp(x)

    pieces = zip(knots, knots[1:], strict=False)
    return sum(integrate.quad(integrand, *piece, epsabs=1e-14, epsrel=1e-10)[0] for piece in pieces)


mp.mp.dps = 40
