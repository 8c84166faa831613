"""The galaxy velocities, and the mixture that `jaxcrm demo` fits to them."""

from importlib.resources import files

import numpy as np

__all__ = ["galaxies"]


def galaxies() -> np.ndarray:
    """The velocities of 82 galaxies in 1000 km/s (Postman, Huchra and Geller 1986; Roeder 1990)."""
    with (files(__name__) / "galaxies.csv").open() as file:
        return np.loadtxt(file, skiprows=1) / 1000
