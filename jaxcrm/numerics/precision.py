"""The caller's floating-point precision, which the library follows and never changes."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

T = TypeVar("T")


def dtype() -> np.dtype:
    return np.dtype(jnp.result_type(float))


def eps() -> float:
    return float(np.finfo(dtype()).eps)


def tiny() -> float:
    return float(np.finfo(dtype()).tiny)


def pick(double: T, single: T) -> T:
    """Choose between two settings by the current precision."""
    return double if dtype() == np.float64 else single


def real(value: ArrayLike) -> Array:
    return jnp.asarray(value, dtype())


def in_precision(x: np.ndarray) -> np.ndarray:
    """A NumPy array converted to the present precision, still on the host."""
    kind = dtype() if x.dtype.kind == "f" else jax.dtypes.canonicalize_dtype(x.dtype)
    return x.astype(kind, copy=False)


def matmul(left: ArrayLike, right: ArrayLike) -> Array:
    """A product at full precision: by default an accelerator rounds its inputs to 16 bits."""
    return jnp.matmul(real(left), real(right), precision="highest")


def nan_unless(ok: ArrayLike, value: Array) -> Array:
    """Turn `value` into NaN where `ok` is false. A product spoils the gradient too."""
    return value * real(jnp.where(ok, 1.0, jnp.nan))


def rounded_once(x: Array) -> Array:
    """The same array, with one rounding for all its uses.

    XLA may otherwise compute it twice. For a GPU it also takes x / sum(x) for a softmax, and then
    spends many minutes on fusing a long formula into that.
    """
    return lax.optimization_barrier(x)
