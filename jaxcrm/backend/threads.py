"""Long work in threads of its own, which uses more cores and leaves Ctrl-C to the main thread."""

import _thread
import functools
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# The main thread wakes this often, in seconds, to see whether it was interrupted.
GLANCE = 0.1


def side_by_side(works: Sequence[Callable[[], T]]) -> list[T]:
    """The results. A pool's threads would keep Python from exiting, so these are daemons."""
    precision = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def run(work: Callable[[], T], future: Future[T]) -> None:
        try:
            with jax.enable_x64(precision):
                future.set_result(jax.block_until_ready(work()))
        except BaseException as error:
            future.set_exception(error)

    futures: list[Future[T]] = [Future() for _ in works]
    pairs = zip(works, futures, strict=True)
    threads = [threading.Thread(target=run, args=pair, daemon=True) for pair in pairs]
    for thread in threads:
        thread.start()
    for thread in threads:
        while thread.is_alive():
            thread.join(GLANCE)
    return [future.result() for future in futures]


def _interrupt_again(earlier: Callable[[Any], Any], lost: Any) -> None:
    if lost.exc_type is KeyboardInterrupt:
        threading.Timer(GLANCE / 10, _thread.interrupt_main).start()
    else:
        earlier(lost)


@contextmanager
def interruptible() -> Iterator[None]:
    """Python drops a Ctrl-C that arrives in JAX's garbage-collection callback. This repeats it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = sys.unraisablehook
    sys.unraisablehook = functools.partial(_interrupt_again, earlier)
    try:
        yield
    finally:
        sys.unraisablehook = earlier
