"""A long fit, run in short rounds, between which it shows progress and can be stopped."""

import math
import time
from typing import Any, Literal, NamedTuple, Protocol

from jax.sharding import Mesh

from ..arguments import checks
from ..backend.devices import on_any_host
from ..reporting.progress import Progress

Stopped = Literal["converged", "time", "work", "length"]
REASONS: dict[Stopped, str] = {
    "converged": "it converged",
    "time": "the limit of `seconds` had passed",
    "work": "it reached the limit on its work before it converged",
    "length": "it had run for the length that was asked",
}


class Work(Protocol):
    def advance(self) -> None:
        """Do one more round, of a few seconds at most."""

    def verdict(self) -> Stopped | None:
        """Why the work is over, if it is. There must be one after finitely many rounds."""

    def status(self) -> tuple[int, int, str]:
        """The steps that are done, those that are planned by now, and a note."""


class Watch(NamedTuple):
    """How a run is watched: until what time, with or without progress, and by which hosts."""

    deadline: float = math.inf
    progress: bool = False
    mesh: Mesh | None = None

    @staticmethod
    def of(seconds: Any, progress: bool, mesh: Any) -> "Watch":
        """Check the user's arguments, and start the clock."""
        limit = math.inf if seconds is None else checks.scalar("seconds", seconds, "it is a time")
        if not limit > 0:
            raise ValueError(
                f"seconds must be positive, got {checks.show(seconds)}. For no limit, leave it out."
            )
        mesh = None if mesh is None else checks.mesh_of(mesh)
        return Watch(time.monotonic() + limit, progress, mesh)

    def is_late(self) -> bool:
        return self.deadline < math.inf and on_any_host(self.mesh, time.monotonic() > self.deadline)


def run(work: Work, watch: Watch, unit: str) -> Stopped:
    """Do the work, for at least one round, and say why it stopped. Ctrl-C stops it at any time."""
    stopped: Stopped | None = None
    with Progress(watch.progress, work.status()[1], unit) as progress:
        while stopped is None:
            work.advance()
            progress.update(*work.status())
            stopped = work.verdict() or ("time" if watch.is_late() else None)
    return stopped
