"""A catalogue of known factors, laid out as the samples are."""

from argparse import Namespace
from collections import Counter

import numpy as np
import scipy.sparse

from ..reporting.text import counted
from .reading.columns import listed
from .reading.samples import Samples


def _shared(first: list[str] | None, second: list[str] | None) -> int:
    return len({*(first or ())} & {*(second or ())})


def _turned(known: Samples, y: Samples) -> Samples:
    """The catalogue, transposed if need be so that its columns are those of `y`: by their names, or
    else by their number."""

    def fit(catalogue: Samples) -> tuple[int, bool, int]:
        sizes = catalogue.cells.shape
        return _shared(catalogue.names, y.names), sizes[1] == y.cells.shape[1], sizes[1]

    return max(known, known.transposed(), key=fit)


def _check_names(path: str, samples: Samples) -> list[str]:
    if samples.names is None:
        raise ValueError(
            f"{path} has no names for its values, so they cannot be matched to those of the other "
            "file. Name them in both files, or in neither."
        )
    name, times = Counter(samples.names).most_common(1)[0]
    if times > 1 or not all(samples.names):
        raise ValueError(
            f"{path} has {times} values named {name!r}, or one with no name, so they cannot be "
            "matched to those of the other file. Give each a name of its own."
        )
    return samples.names


def matched(y: Samples, known: Samples, options: Namespace) -> tuple[Samples, Samples]:
    """The samples and the catalogue, with the same columns in the same order."""
    if _shared(known.names, y.rows) + _shared(known.rows, y.rows) > max(
        _shared(known.names, y.names) + _shared(known.rows, y.names), len(y.rows or ()) / 2
    ):
        raise ValueError(
            f"{options.known} names its values as {options.file} names its samples. "
            f"{'Leave out' if options.transpose else 'Pass'} --transpose."
        )
    known = _turned(known, y)
    if y.names is None and known.names is None:
        if known.cells.shape[1] != y.cells.shape[1]:
            raise ValueError(
                f"A sample has {y.cells.shape[1]:,} values, but {options.known} has the shape "
                f"{known.cells.shape}. Check them, or see --transpose."
            )
        return y, known
    ours = _check_names(options.file, y)
    theirs = _check_names(options.known, known)
    places = {name: place for place, name in enumerate(theirs)}
    if not _shared(ours, theirs):
        raise ValueError(
            f"{options.file} names its values as in {ours[0]!r}, and {options.known} as in "
            f"{theirs[0]!r}. Spell them alike, or see --transpose."
        )
    if extra := [name for name in ours if name not in places]:
        raise ValueError(
            f"{options.known} lacks {listed(extra)} of {options.file}. Spell them alike, or take "
            "them out of the samples."
        )
    lacking = sorted(places.keys() - {*ours}, key=places.__getitem__)
    if lacking and not options.unlisted_zero:
        raise ValueError(
            f"{options.file} lacks {counted(len(lacking), 'value')} of {options.known}: "
            f"{listed(lacking)}. If the samples have 0 there, pass --unlisted-zero. If those were "
            "not measured, take them out of the catalogue."
        )
    names = ours + lacking
    zeros = scipy.sparse.csr_array((y.cells.shape[0], len(lacking)))
    y = y._replace(cells=scipy.sparse.hstack([y.cells, zeros]), names=names)
    order = np.array([places[name] for name in names])
    return y, known._replace(cells=known.cells.tocsc()[:, order], names=names)
