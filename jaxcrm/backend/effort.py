"""How hard XLA works on a program for a CPU. Compiling is most of what a user waits for."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax

Effort = tuple[tuple[str, Any], ...]

# Each part of a split program takes memory maps of its own.
_PARTS = "xla_cpu_parallel_codegen_split_count"
_FEW_PARTS = (_PARTS, 2)
# The older code generator takes three fifths of the time, but fails to vectorize very long loops.
_OLDER = ("xla_cpu_use_fusion_emitters", False)
_NEWER = (_OLDER[0], True)
# XLA stops at 256 bits unless it is asked.
_WIDEST = ("xla_cpu_prefer_vector_width", 512)
# Level 1 vectorizes as well as the default does, and compiles about a tenth faster.
_LEVEL = "xla_backend_optimization_level"

# This halves the time to compile once more, and the code runs two to five times slower. So little
# code generation is left that splitting it among threads costs more than it saves.
BRIEF: Effort = ((_PARTS, 1), _OLDER, (_LEVEL, 0))
USUAL: Effort = (_FEW_PARTS, _OLDER)
WIDE: Effort = (_FEW_PARTS, _OLDER, _WIDEST, (_LEVEL, 1))
_ONE_THREAD: Effort = (
    ("xla_cpu_multi_thread_eigen", False),
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),
)
# For a long loop over small kernels, which lose more than they gain by the YNNPACK library and by
# being handed to other threads.
LOOPED: Effort = (*WIDE, ("xla_cpu_experimental_ynn_fusion_type", ""), *_ONE_THREAD)
# For a long loop over large ones. The older generator does not vectorize a kernel that overwrites
# its input.
LOOPED_WIDE: Effort = (_FEW_PARTS, _NEWER, _WIDEST, (_LEVEL, 1), *_ONE_THREAD)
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
