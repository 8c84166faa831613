"""Long work in threads of its own, which uses more cores and leaves Ctrl-C to the main thread."""

import _thread
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

from .unstable import settings

T = TypeVar("T")

# The main thread wakes this often, in seconds, to see whether it was interrupted.
GLANCE = 0.1


def side_by_side(works: Sequence[Callable[[], T]], most: int | None = None) -> list[T]:
    """Call each function in a thread of its own, at `most` so many at a time, and list the results.

    After Ctrl-C they go on, and Python waits for them before it exits: a thread that is still
    inside XLA by then can abort the process.
    """
    precision = settings()["jax_enable_x64"]
    device = settings()["jax_default_device"]

    def run(work: Callable[[], T]) -> T:
        with jax.enable_x64(precision), jax.default_device(device):
            return jax.block_until_ready(work())

    def run_all() -> None:
        try:
            with ThreadPoolExecutor(most or len(works)) as pool:
                results.set_result(list(pool.map(run, works)))
        except BaseException as error:
            results.set_exception(error)
        finally:
            running.release()

    # Ctrl-C inside `Thread.start` or a pool's own code can strand a worker, and then Python never
    # exits. So a bare thread runs the pool, and this one only waits for a plain lock.
    results, running = Future[list[T]](), threading.Lock()
    running.acquire()
    _thread.start_new_thread(run_all, ())
    while not running.acquire(timeout=GLANCE):
        pass
    return results.result()
