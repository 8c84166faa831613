"""Works in threads: their results, their errors, and Ctrl-C."""

import subprocess
import sys
import threading

import jax.numpy as jnp
import pytest

from jaxcrm.backend.threads import side_by_side

from ..support import both_precisions

# Python delivers a signal as it enters a function. Turn i is interrupted at the i-th of them. The
# errors are kept, as Python keeps the last one while it exits, and with it what its frames hold.
AT_EVERY_CALL = """
import itertools, sys, time
from jaxcrm.backend.threads import side_by_side

errors = []
for moment in range(1000):
    calls = itertools.count()

    def trace(*_):
        if next(calls) == moment:
            raise KeyboardInterrupt

    try:
        sys.settrace(trace)
        side_by_side([lambda: time.sleep(0.01)] * 2)
        sys.settrace(None)
    except KeyboardInterrupt as error:
        errors.append(error)
    if next(calls) <= moment:
        break
print(len(errors))
"""


@both_precisions
def test_works_run_at_once_and_answer_in_order_and_in_the_callers_precision(bits):
    second = threading.Event()
    works = [lambda: jnp.asarray(float(second.wait(60))), lambda: second.set() or jnp.asarray(2.0)]
    results = side_by_side(works)
    assert results == [1, 2] and all(x.dtype == f"float{bits}" for x in results)


def test_the_error_of_a_work_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        side_by_side([lambda: 1, lambda: 1 / 0])


@pytest.mark.slow
def test_python_exits_after_ctrl_c_at_any_call():
    done = subprocess.run([sys.executable, "-c", AT_EVERY_CALL], capture_output=True, timeout=60)
    assert done.returncode == 0 and int(done.stdout) > 0, done.stderr


@pytest.mark.slow
def test_python_waits_for_a_work_that_outlives_ctrl_c():
    script = (
        "import _thread, signal, time; from jaxcrm.backend.threads import side_by_side\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "side_by_side([lambda: (_thread.interrupt_main(), time.sleep(1), print('ended'))])"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60)
    assert done.stdout.strip() == b"ended" and b"KeyboardInterrupt" in done.stderr
