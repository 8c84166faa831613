"""Progress on standard error: a bar for a person, and a few plain lines for a file."""

import sys
import time
from typing import Any, Self

from tqdm.auto import tqdm

# A file gets a line at first, another whenever the time has grown by this factor, and a last one.
GROWTH = 3


class Progress:
    def __init__(self, shown: bool, total: int, unit: str) -> None:
        stream = sys.stderr
        watched = stream is not None and (stream.isatty() or "ipykernel" in type(stream).__module__)
        self._bar = tqdm(total=total, unit=unit) if shown and watched else None
        self._lines, self._unit = shown and not watched, unit
        self._start, self._due, self._unsaid = time.monotonic(), 0.0, ""

    def update(self, done: int, total: int, note: str = "") -> None:
        done = min(done, total)
        seconds = time.monotonic() - self._start
        if self._bar is not None:
            self._bar.total = total
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(done - self._bar.n)
        elif self._lines:
            counted = f"{done / total:4.0%} of {total:,} {self._unit}s after {seconds:.0f} s"
            self._unsaid = ", ".join(filter(None, [counted, note]))
            if seconds >= self._due:
                self._due = GROWTH * max(seconds, 1.0)
                self._say()

    def _say(self) -> None:
        if self._unsaid:
            print(self._unsaid, file=sys.stderr, flush=True)
        self._unsaid = ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self._say()
        if self._bar is not None:
            self._bar.close()
