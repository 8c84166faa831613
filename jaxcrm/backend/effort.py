"""How hard XLA works on a program for a CPU. Compiling is most of what a user waits for."""

import functools
from typing import Any

import jax

from .unstable import (
    CODE_PARTS,
    NEWER_GENERATOR,
    NO_YNNPACK,
    ONE_THREAD,
    OPTIMIZATION_LEVEL,
    VECTOR_WIDTH,
)

Effort = tuple[tuple[str, Any], ...]

# Each part of a split program takes memory maps of its own.
_FEW_PARTS = (CODE_PARTS, 2)
# The older code generator takes three fifths of the time, but fails to vectorize very long loops.
_OLDER = (NEWER_GENERATOR, False)
_NEWER = (NEWER_GENERATOR, True)
# XLA stops at 256 bits unless it is asked.
_WIDEST = (VECTOR_WIDTH, 512)
# Level 1 vectorizes as well as the default does, and compiles about a tenth faster.
_QUICKER = (OPTIMIZATION_LEVEL, 1)

# This halves the time to compile once more, and the code runs two to five times slower. So little
# code generation is left that splitting it among threads costs more than it saves.
BRIEF: Effort = ((CODE_PARTS, 1), _OLDER, (OPTIMIZATION_LEVEL, 0))
USUAL: Effort = (_FEW_PARTS, _OLDER, _WIDEST, _QUICKER)
# For draws and integrals. Their sums are short, and take up to twice as long in YNNPACK.
SHORT_SUMS: Effort = (*USUAL, NO_YNNPACK)
# For a long loop over small kernels, which lose more than they gain by the YNNPACK library and by
# being handed to other threads.
LOOPED: Effort = (*USUAL, NO_YNNPACK, *ONE_THREAD)
# For a long loop over large ones. The older generator does not vectorize a kernel that overwrites
# its input, and YNNPACK runs products of middling matrices a tenth slower.
LOOPED_WIDE: Effort = (_FEW_PARTS, _NEWER, _WIDEST, _QUICKER, NO_YNNPACK, *ONE_THREAD)


# For one pass over a large batch, which only the newer generator vectorizes.
THOROUGH: Effort = (_FEW_PARTS, _NEWER, _WIDEST)


@functools.cache
def _offered(effort: Effort) -> bool:
    """Whether this version of XLA takes these options. It refuses those that it does not know."""
    try:
        jax.jit(lambda: None, compiler_options=dict(effort)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def options_for(effort: Effort) -> dict[str, Any] | None:
    if effort and not _offered(effort):
        effort = tuple(option for option in effort if _offered((option,)))
    return dict(effort) or None
