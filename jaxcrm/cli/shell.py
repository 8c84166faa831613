"""The shell's conventions for Ctrl-C, and for a pipe whose reader has gone."""

import io
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn


def die_of(number: int) -> NoReturn:
    """End the process by this signal. A shell ends its loop only if its command died so."""
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)


@contextmanager
def tidy_on_ctrl_c() -> Iterator[None]:
    """Within it, Ctrl-C lets a file that is half written be removed before the process dies."""
    if signal.getsignal(signal.SIGINT) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:
        die_of(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, signal.SIG_DFL)


class _Outlet(io.FileIO):
    """A stream that drops what it is given once its reader has gone."""

    broken = False

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:
            self.broken = True
            return len(data)


@contextmanager
def outliving_pipes() -> Iterator[None]:
    """Let the work go on, and its files be written, though nobody reads what it prints. The process
    then ends as one that wrote to a closed pipe does."""
    outlets = []
    for name in ("stdout", "stderr"):
        if isinstance(stream := getattr(sys, name), io.TextIOWrapper):
            outlets.append(_Outlet(stream.fileno(), "w", closefd=False))
            # A name may not fit the terminal's encoding.
            text = io.BufferedWriter(outlets[-1]), stream.encoding, "backslashreplace"
            setattr(sys, name, io.TextIOWrapper(*text, line_buffering=True))
    yield
    if any(outlet.broken for outlet in outlets) and hasattr(signal, "SIGPIPE"):
        die_of(signal.SIGPIPE)
