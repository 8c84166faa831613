"""Three small sets of data, and the mixture that `jaxcrm demo` fits to the galaxies."""

from importlib.resources import files

import numpy as np

__all__ = ["galaxies", "penguins", "trees"]


def galaxies() -> np.ndarray:
    """The velocities of 82 galaxies in 1000 km/s (Postman, Huchra and Geller 1986; Roeder 1990)."""
    with (files(__name__) / "galaxies.csv").open() as file:
        return np.loadtxt(file, skiprows=1) / 1000


def penguins() -> tuple[np.ndarray, np.ndarray]:
    """Four measurements of 342 penguins, and their species (Gorman, Williams and Fraser 2014). The
    columns are the bill's length and depth and the flipper's length in mm, and the mass in g."""
    with (files(__name__) / "penguins.csv").open() as file:
        cells = np.loadtxt(file, str, delimiter=",", skiprows=1)
    return cells[:, :4].astype(float), cells[:, 4]


def trees() -> np.ndarray:
    """The trees of each of 225 species in 50 hectares of Barro Colorado Island (Condit and others
    2002)."""
    with (files(__name__) / "trees.csv").open() as file:
        return np.loadtxt(file, int, skiprows=1)
