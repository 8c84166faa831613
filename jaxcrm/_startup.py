"""What the `jaxcrm` command sets before JAX is imported. A program that only imports jaxcrm is left
as it is."""

import atexit
import gc
import signal
import sys
from pathlib import Path


def _is_the_command() -> bool:
    program = Path(sys.argv[0]).stem if sys.argv else ""
    if program == "-m":
        return sys.orig_argv[-len(sys.argv)] in ("jaxcrm", "-mjaxcrm")
    return program == "jaxcrm"


if _is_the_command():
    # Ctrl-C must end it. Python would raise an exception, which a library may swallow as it loads.
    if signal.getsignal(signal.SIGINT) == signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    # Importing and tracing make millions of objects that last. Python would search them again and
    # again, and once more as it exits.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
