"""How hard XLA works on a program for a CPU. Compiling is most of what a user waits for."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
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
USUAL: Effort = (_FEW_PARTS, _OLDER)
WIDE: Effort = (_FEW_PARTS, _OLDER, _WIDEST, _QUICKER)
# For a long loop over small kernels, which lose more than they gain by the YNNPACK library and by
# being handed to other threads.
LOOPED: Effort = (*WIDE, NO_YNNPACK, *ONE_THREAD)
# For a long loop over large ones. The older generator does not vectorize a kernel that overwrites
# its input.
LOOPED_WIDE: Effort = (_FEW_PARTS, _NEWER, _WIDEST, _QUICKER, *ONE_THREAD)
# For a long loop over products of middling matrices, which YNNPACK runs a fifth slower.
LOOPED_PRODUCTS: Effort = (*LOOPED_WIDE, NO_YNNPACK)
THOROUGH: Effort = (_FEW_PARTS, _NEWER, _WIDEST)

# Work on up to this many numbers ends within a few milliseconds at any effort.
FEW = 2048


def by_size(*arguments: Any) -> Effort:
    few = all(getattr(leaf, "size", 1) <= FEW for leaf in jax.tree.leaves(arguments))
    return BRIEF if few else USUAL


@functools.cache
def _offered(effort: Effort) -> bool:
    """XLA does not promise to keep its options, and refuses those that it does not know."""
    try:
        jax.jit(lambda: None, compiler_options=dict(effort)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def options_for(effort: Effort) -> dict[str, Any] | None:
    if effort and not _offered(effort):
        effort = tuple(option for option in effort if _offered((option,)))
    return dict(effort) or None


class _OneOff(threading.local):
    """`with one_off():` marks work whose programs will run a few times, and not again."""

    value = False

    @contextmanager
    def __call__(self, value: bool = True) -> Iterator[None]:
        before, self.value = self.value, value
        try:
            yield
        finally:
            self.value = before


one_off = _OneOff()
