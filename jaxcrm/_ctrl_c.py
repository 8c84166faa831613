"""Lets Ctrl-C end the `jaxcrm` command while JAX is still being imported.

Python would raise an exception instead, which a library may swallow as it loads. A program that
only imports jaxcrm is left as it is.
"""

import signal
import sys
from pathlib import Path


def _is_the_command() -> bool:
    program = Path(sys.argv[0]).stem if sys.argv else ""
    if program == "-m":
        return sys.orig_argv[-len(sys.argv)] in ("jaxcrm", "-mjaxcrm")
    return program == "jaxcrm"


if _is_the_command() and signal.getsignal(signal.SIGINT) == signal.default_int_handler:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
