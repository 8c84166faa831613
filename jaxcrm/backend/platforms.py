"""The choice between a CPU's way and an accelerator's.

A CPU wants small blocks that stay in cache, and loops that stop early. An accelerator wants few,
wide steps, and no loop or conditional that makes the host wait for a value.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from .unstable import outermost

T = TypeVar("T")

CPU, ACCELERATOR = "cpu", "accelerator"

# `with assumed(platform)` traces one way alone. Both ways are right on every device, which is how
# the tests run the accelerator's on a CPU. JAX keys its caches by the value.
assumed = jax.make_user_context(None)
# `with repeated(True)` marks code that is mapped and looped over. Its arrays look small, and yet it
# repays the forms that take longer to compile.
repeated = jax.make_user_context(False)
# See `fusion.in_bulk`.
bulk = jax.make_user_context(False)


def known_platform() -> str | None:
    """The platform that the code will run on, or None if that is not known, as inside the caller's
    `jit`."""
    if assumed.value is None and outermost() and jax.default_backend() == CPU:
        return CPU
    return assumed.value


def by_platform(cpu: Callable[..., T], accelerator: Callable[..., T], *arguments: Any) -> T:
    """Call the function that suits the platform for which the code is lowered."""
    if assumed.value is None:
        return lax.platform_dependent(*arguments, cpu=cpu, default=accelerator)
    return (cpu if assumed.value == CPU else accelerator)(*arguments)
