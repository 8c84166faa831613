"""Messages that a program on top of the library, such as the command, can word in its own way."""

import enum
from contextvars import ContextVar
from typing import Any

# What messages call the data of a fit.
DATA = ContextVar("DATA", default="y")


class Cause(enum.Enum):
    GAP_CODE = "a value may stand for a gap"
    ZERO_AS_GAP = "zeros may stand for gaps"
    TEXT = "a column of text holds no categories"
    NEGATIVE_COUNT = "counts have one negative value among them"
    SCALED_COUNTS = "counts seem to have been divided by a depth"
    FEW_SAMPLES = "there are too few rows to learn factors from"
    UNKNOWN_COLUMN = "a column has counts where every known factor is 0"
    UNITS_AS_COUNT = "the first count may be the number of sampling units"
    MISFIT = "no candidate process fits the counts"


class Finding(str):
    """The text of an error or a warning: the `facts`, and then the advice for Python."""

    cause: Cause
    facts: str

    def __new__(cls, cause: Cause, facts: str, advice: str) -> "Finding":
        finding = super().__new__(cls, f"{facts} {advice}")
        finding.cause, finding.facts = cause, facts
        return finding

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.cause, self.facts, self[len(self.facts) + 1 :]
