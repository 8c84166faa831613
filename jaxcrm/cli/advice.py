"""The library's warnings and errors, with advice for someone who has only flags."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ..tables.messages import DATA, Cause, Finding

ADVICE = {
    Cause.GAP_CODE: "If that stands for a gap, pass it to --gap.",
    Cause.ZERO_AS_GAP: "If 0 stands for a gap, pass --gap 0.",
    Cause.TEXT: "Mend it, or pass it to --drop. To fit it as it is, pass it to --categorical.",
    Cause.NEGATIVE_COUNT: "If that marks a gap, pass it to --gap. If not, pass --cells real.",
    Cause.SCALED_COUNTS: "Use raw counts. If these are measurements, pass --cells real.",
    Cause.FEW_SAMPLES: "Add samples, or pass --known with --only-known.",
    Cause.UNKNOWN_COLUMN: "Pass it to --drop, or leave out --only-known.",
    Cause.UNITS_AS_COUNT: "If that is no species, delete it. If it is one, list it last.",
    Cause.MISFIT: "Check for a filter on rare species, or for a blend of unlike samples.",
}


def _worded(problem: BaseException) -> str:
    message = problem.args[0] if len(problem.args) == 1 else problem
    if isinstance(message, Finding):
        return f"{message.facts} {ADVICE[message.cause]}"
    return str(problem)


@contextmanager
def gathered_warnings() -> Iterator[list[str]]:
    """The library's warnings, once the block has ended, for the command to print last."""
    texts: list[str] = []
    token = DATA.set("the table")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield texts
        except (ValueError, TypeError) as error:
            raise ValueError(_worded(error)) from None
        finally:
            DATA.reset(token)
    problems = (x.message for x in caught if isinstance(x.message, Warning))
    texts.extend(dict.fromkeys(map(_worded, problems)))


def print_warnings(texts: Sequence[str]) -> None:
    for text in texts:
        print(f"\nWarning: {text}")
