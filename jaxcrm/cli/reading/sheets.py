"""Where the table is among a file's rows: below any titles and its header, and above any notes."""

import array
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from ...arguments.checks import show
from ...arguments.containers.frames import distinct_names
from .grids import CellGrid, Origin, Row, Sheet, coded
from .numerals import is_number, is_word, read_numbers

# The layout is judged by so many rows and columns. So many rows may be titles, or notes below.
SAMPLE, MOST_TITLES = 300, 20
# So many cells are held as Python's strings at a time. More would not stay in the cache.
BLOCK_CELLS = 2**13
SUMMARY = re.compile(r"(?i)\W*(grand )?(totals?|sum|summe|gesamt|mean|average)\W*")
HEADING = re.compile(
    r"(?i)#.*|.*[\W_]id|\W*(species|taxon|name|id|sample|site|plot|gene|otu|variant|word)s?\W*"
)


def names_for(header: list[str]) -> list[str]:
    return distinct_names([" ".join(x.split()) or f"column {j + 1}" for j, x in enumerate(header)])


def stem_of(name: str) -> str:
    """The part of a name before its first digit."""
    return re.split(r"\d", name, maxsplit=1)[0]


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell.strip()]


def _usual_width(rows: list[Row]) -> int:
    """The commonest number of cells in a row. The wider wins a tie."""
    widths = Counter(len(cells) for _, cells in rows)
    return max(widths, key=lambda width: (widths[width], width))


def _numbers(cells: list[str], places: list[int]) -> np.ndarray:
    return read_numbers([cells[j] for j in places])[1]


def _is_header(first: list[str], rest: list[list[str]], numeric: list[int]) -> bool:
    """Whether a first row is a header, though it has no word above a column of numbers."""
    if not numeric:
        again = [any(cells[j] == x for cells in rest) for j, x in enumerate(first)]
        return len(first) == 1 and bool(HEADING.fullmatch(first[0])) or 2 * sum(again) <= len(first)
    unnamed = not first[0].strip() and len(first) > 1 and all(x[0].strip() for x in rest)
    values = _numbers(first, [j for j in numeric if j or not unnamed])
    counting = len(values) > 1 and np.array_equal(values, np.arange(len(values)))
    labelled = 0 not in numeric
    if labelled and HEADING.fullmatch(first[0]) or counting and (unnamed or len(values) > 3):
        return True
    # Numbers may name columns, if they are whole and distinct. They are doubted if the first label
    # is unlike those below, or if the numbers are years, or rise where other rows' do not.
    naming = len(values) > 1 and len(set(values)) == len(values) and np.all(values % 1 == 0)
    stems = {stem_of(cells[0]) for cells in rest}
    unlike = labelled and stem_of(first[0]) not in stems and 2 * len(stems) <= len(rest)
    years = naming and np.all((values >= 1800) & (values <= 2100))
    rising = [np.all(np.diff(_numbers(cells, numeric)) > 0) for cells in (first, *rest)]
    ordered = rising[0] and not all(rising) and (years or len(values) > 3)
    if unnamed or naming and unlike or ordered:
        raise ValueError(
            f"its first row, {show(first)}, may be names or data. Pass --header or --no-header."
        )
    return False


def _start(rows: list[list[str]], width: int, header: bool | None) -> tuple[int, bool]:
    """The place of the table's first row, and whether that is a header."""
    full = [cells[:SAMPLE] for cells in rows if len(cells) == width]
    columns = zip(*full[len(full) > 1 :], strict=True)
    numeric = [j for j, x in enumerate(columns) if sum(map(is_number, x)) > sum(map(is_word, x))]
    used = sum(any(map(str.strip, x)) for x in itertools.zip_longest(*rows, fillvalue=""))
    first = None
    for place, cells in enumerate(rows[:MOST_TITLES]):
        if cells[0].startswith("#") and len(cells) != width:
            continue
        # R gives its rows' names no heading, and some programs end only data with a separator.
        alone = all(len(x) == width for x in rows[place + 1 :][:MOST_TITLES])
        short = len(cells) == width - 1 > 1 and (all(map(is_word, cells)) or alone and not place)
        filled = _filled(cells)
        is_title = 2 * len(filled) <= used > 2 and not cells[-1].strip()
        if is_title or len(cells) != width and not short:
            continue
        padded = [""] * short + cells
        words = sum(is_word(padded[j]) for j in numeric)
        named = 2 * words > len(numeric) or words > 0 and first is None and not short
        named |= short and not any(map(is_word, cells)) and 0 not in numeric
        if short or width == 1:  # it may as well be a title
            later = rows[place + 1 : place + 2]
            named &= not any(len(x) == width and all(map(is_word, _filled(x))) for x in later)
        if named and header is not False:
            return place, True
        if not short and first is None and (len(filled) > 1 or width == 1 and not words):
            first = place
        if first is not None and (width > 2 or place > first):
            break
    if first is None or any(all(map(is_number, _filled(x))) for x in rows[:first]):
        first = 0
    if header is None and len(rows[first]) == width:
        below = [cells for cells in rows[first + 1 :] if len(cells) == width]
        header = _is_header(rows[first], below, numeric)
    return first, bool(header)


def _without_footer(rows: list[Row], width: int, notes: list[str]) -> list[Row]:
    for _ in range(min(MOST_TITLES, len(rows) - 1)):
        (line_before, before), (line, last) = rows[-2:]
        filled = _filled(last)
        apart = len(last) != width or line > line_before + 1 or len(_filled(before)) == 1
        place = last.index(filled[0])
        leading = not any(_filled(cells[:place]) for _, cells in rows[-SAMPLE:])
        remark = width > 1 and apart and len(filled) == 1 and is_word(filled[0]) and leading
        repeated = any(cells[place : place + 1] == filled[:1] for _, cells in rows[-SAMPLE:-1])
        if not (remark or SUMMARY.fullmatch(filled[0]) and not repeated):
            break
        notes.append(f"Left out line {line}, below the table: {show(filled[0])}")
        rows.pop()
    return rows


def _blocks(rows: Iterator[Row], width: int, notes: list[str]) -> Iterator[list[Row]]:
    """The rows in blocks, without the footer. The last block is long enough to hold the whole of
    that."""
    size = max(BLOCK_CELLS // (width + 4), MOST_TITLES + 1)
    block = list(itertools.islice(rows, size))
    while len(following := list(itertools.islice(rows, size))) == size:
        yield block
        block = following
    yield _without_footer(block + following, width, notes)


def _body(rows: Iterator[Row], width: int, notes: list[str]) -> tuple[CellGrid, np.ndarray]:
    """The cells of the table's body, and each row's line in the file."""
    lines = array.array("i")

    def trimmed(line: int, cells: list[str]) -> list[str]:
        if len(cells) < width or _filled(cells[width:]):
            raise ValueError(
                f"line {line} has {len(cells)} cells, where most have {width}. Mend or quote it, "
                "or pass --sep."
            )
        return cells[:width]

    def cells_of(block: list[Row]) -> list[list[str]]:
        lines.extend([line for line, _ in block])
        return [cells if len(cells) == width else trimmed(line, cells) for line, cells in block]

    parts = (coded(cells_of(block), width) for block in _blocks(rows, width, notes))
    return CellGrid.of(parts, axis=1), np.array(lines)


def sheet_of(rows: Iterator[Row], origin: Origin, has_header: bool | None) -> Sheet:
    if not (top := list(itertools.islice(rows, 2 * MOST_TITLES))):
        raise ValueError("it has no rows. Check that it was saved.")
    top += itertools.islice(rows, SAMPLE if _usual_width(top) < SAMPLE else 0)
    width, notes = _usual_width(top), []
    opening = top[0][1]
    if opening[0] == "#" and len(_filled(opening)) == width + 1:  # as NumPy writes a header
        del opening[0]
    # The table need not start in the first column.
    margin = min(cells.index(_filled(cells)[0]) for _, cells in top)
    first, named = _start([cells[margin:] for _, cells in top], width - margin, has_header)
    line, header = top[first]
    if first:
        notes.append(f"Left out the lines above line {line}: {show(_filled(opening)[0])}")
    if not named:
        notes.append("It has no header, so its columns are numbered")
        header = [""] * width
    grid, lines = _body(itertools.chain(top[first + named :], rows), width, notes)
    if not len(lines):
        raise ValueError("it has a header and no rows. If that line is data, pass --no-header.")

    blank = list(map(grid.is_blank, range(width)))
    header = [*header, ""] if len(header) < width and blank[-1] else header
    header = [""] * (width - len(header)) + header
    if len(header) > width:
        raise ValueError(f"its header has {len(header)} cells, and its rows {width}. Pass --skip.")
    kept = [j for j in range(width) if not blank[j] or header[j].strip()]
    if len(kept) < width:
        header = [header[j] for j in kept]
        grid = grid._replace(codes=grid.codes[kept])
    return Sheet(header if named else None, names_for(header), grid, lines, origin, notes)
