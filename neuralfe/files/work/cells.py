"""Rows of text as cells, and cells as numbers."""

import csv
import re
from collections.abc import Iterator, Sequence

import numpy as np

from neuralfe.errors import InputError
from neuralfe.files.work.source import Text
from neuralfe.files.work.values import check_work, quoted
from neuralfe.result import Array

_SPELLINGS = {"−": "-", "–": "-", "－": "-", "．": ".", "D": "e", "d": "e", "∞": "inf", "_": "?"}
_THOUSANDS = re.compile(r"\s*[-+−]?[1-9]\d{0,2},\d{3}\s*")


def _respelled(text: str) -> str:
    """`text` as Python writes numbers. An underscore, which Python would skip, is made an error."""
    for written, meant in _SPELLINGS.items():
        text = text.replace(written, meant)
    return text


def as_number(cell: str) -> float:
    """For a first look at a table: NaN for a cell that is no number."""
    return float(_respelled(cell).replace(",", ".")) if is_number(cell) else np.nan


def is_number(cell: str) -> bool:
    try:
        float(_respelled(cell).replace(",", "."))
    except ValueError:
        return False
    return True


def split(lines: Sequence[str], separator: str | None) -> list[list[str]]:
    """The cells of each line. No separator means any run of blanks."""
    if '"' not in "".join(lines):
        return [line.split(separator) for line in lines]
    if separator is None:
        return [[cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)] for line in lines]
    try:
        rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        rows = []
    # A quote left open would swallow the rows below it.
    return rows if len(rows) == len(lines) else [_split_alone(line, separator) for line in lines]


def _split_alone(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return line.split(separator)


def filled(row: Sequence[str]) -> int:
    """The number of cells, less empty ones at the end."""
    return max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)


def read_columns(
    text: Text, first: int, separator: str | None, width: int, header: str | None = None
) -> Iterator[tuple[list[int], list[Sequence[str]]]]:
    """Line numbers and `width` columns of cells, in batches from line `first` on. A repeated header is passed."""
    for numbers, lines in text.batches():
        if numbers[0] < first or (header and header in lines):
            kept = [index for index, number in enumerate(numbers) if number >= first and lines[index] != header]
            numbers, lines = [numbers[index] for index in kept], [lines[index] for index in kept]
        if lines:
            yield (
                numbers,
                _even_columns(lines, separator, width) or _checked_columns(text, numbers, lines, separator, width),
            )


def _even_columns(lines: list[str], separator: str | None, width: int) -> list[Sequence[str]] | None:
    """The usual case in one split: a marker cell stands for each line end, and must recur after every `width` cells."""
    joined = "\0".join([separator or " "] * 2).join(lines)
    if '"' in joined or joined.count("\0") != len(lines) - 1:
        return None
    cells = joined.split(separator)
    if len(cells) != len(lines) * (width + 1) - 1 or cells[width :: width + 1].count("\0") != len(lines) - 1:
        return None
    return [cells[column :: width + 1] for column in range(width)]


def _checked_columns(
    text: Text, numbers: list[int], lines: list[str], separator: str | None, width: int
) -> list[Sequence[str]]:
    rows = split(lines, separator)
    if set(map(len, rows)) != {width}:
        for number, line, row in zip(numbers, lines, rows, strict=True):
            if len(row) < width or "".join(row[width:]).strip():
                raise InputError(
                    f"{text.place(number)}: {quoted(line)} has {filled(row)} cell(s), but the other rows have {width}. "
                    "The line is cut short or does not belong to the table. Mend it, or start it with #."
                )
    return [[row[column] for row in rows] for column in range(width)]


class Numbers:
    """Converts one column, batch by batch, and sees that it keeps to one decimal mark."""

    def __init__(self, text: Text, *, comma_is_decimal: bool) -> None:
        self._text, self._comma_is_decimal = text, comma_is_decimal
        self._first_with: dict[str, tuple[int, str]] = {}
        self._batches: list[Array] = []

    def add(self, numbers: list[int], cells: Sequence[str]) -> None:
        joined = _respelled("\n".join(cells))
        for mark in ".,":
            if mark in joined and mark not in self._first_with:
                index = joined.count("\n", 0, joined.index(mark))
                self._first_with[mark] = numbers[index], cells[index]
        if "," in joined and not self._comma_is_decimal:
            self._comma_is_decimal = any("," in cell and not _THOUSANDS.fullmatch(cell) for cell in cells)
        try:
            values = np.fromiter(map(float, joined.replace(",", ".").split("\n")), np.float64, len(cells))
        except ValueError:
            number, cell = next(pair for pair in zip(numbers, cells, strict=True) if not is_number(pair[1]))
            cause = f"{quoted(cell)} is not a number" if cell.strip() else "the value is missing"
            raise InputError(
                f"{self._text.place(number)}: {cause}. Write a plain number such as -1234.5, with no unit or thousands "
                "separator; start the line with # if it is no data; or choose another --column."
            ) from None
        check_work(values, lambda index: self._text.place(numbers[index]))
        self._batches.append(values)

    def values(self) -> Array:
        if "," in self._first_with:
            number, cell = self._first_with[","]
            if "." in self._first_with:
                other, pointed = self._first_with["."]
                raise InputError(
                    f"{self._text.place(number)}: {quoted(cell)} has a comma, but {quoted(pointed)} on line {other} "
                    "has a point, so one may separate thousands. Use one decimal mark, and no thousands separator."
                )
            if not self._comma_is_decimal:
                raise InputError(
                    f"{self._text.place(number)}: the comma in {quoted(cell)} may mark decimals or thousands. "
                    "Add --decimal-comma, or remove the thousands separators."
                )
        return np.concatenate(self._batches)
