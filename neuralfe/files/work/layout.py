"""Where a table starts, what separates its cells, and what its columns are called."""

import re
from collections import Counter
from dataclasses import dataclass

from neuralfe.errors import InputError
from neuralfe.files.units import units_in
from neuralfe.files.work.cells import filled, is_number, split
from neuralfe.files.work.source import Lines, Text
from neuralfe.files.work.values import Request, columns_named, quoted

_DAMAGED_NUMBER = re.compile(r"\s*(?:[-+−(~<>]*\.?\d\S*|n/?a|null|none|error|failed|missing|[-*?]+|#.*)\s*", re.I)
_UNIT_IN_BRACKETS = re.compile(r"[(\[][^(\[)\]]{2,20}[)\]]")
_COMMA_NUMBER = re.compile(r"[-+−]?\d+,\d+(?:[eEdD][-+]?\d+)?")


@dataclass(frozen=True)
class Layout:
    """Data start on line `first`. `titles` are the lines above the header, and `header` is its own line, if any."""

    first: int
    separator: str | None
    names: list[str]
    numeric: list[int]
    titles: Lines
    header: tuple[int, str] | None
    remarks: list[str]


def find_layout(text: Text, request: Request) -> Layout:
    head, body, separator = text.head, _body(text), find_separator(text, request)
    sample = [row for row in split(body, separator) if any(map(is_number, row))]
    if not sample:
        if not head:
            raise InputError(f"{text.name} holds no work values. Check that the run which wrote it finished.")
        raise InputError(
            f"{text.place(head[-1][0])}: {quoted(head[-1][1])} holds no number, so there are no work values. Give one "
            "value a line, or a table separated by commas, semicolons, tabs or blanks."
        )
    width = Counter(map(len, sample)).most_common(1)[0][0]
    sample = [row for row in sample if len(row) == width]
    numeric = [index for index in range(width) if any(is_number(row[index]) for row in sample)]

    rows = split([line for _, line in head], separator)
    start = _first_data(rows, sample, numeric, request)
    # Empty columns at the end do not count, unless the header names them.
    width = max(filled(row) for row in sample + rows[max(start - 1, 0) :] if len(row) == width)
    above, comments = head[:start], [line for number, line in text.comments if number < head[start][0]]
    names, header = None, None
    if start > 1 and _is_units(rows[start - 1]) and len(rows[start - 2]) == len(rows[start - 1]) > 1:
        names = [f"{name} ({unit})" for name, unit in zip(rows[start - 2], rows[start - 1], strict=True)][:width]
        above, header = above[:-2], above[-2]
    elif above and (names := _names(above[-1][1], separator, width, numeric)):
        header = above.pop()
    elif comments and (width > 1 or request.column):  # numpy.savetxt writes the header as a comment.
        line = comments[-1].lstrip("#%!@/ \t,;")
        names = _names(line, separator, width, numeric) or _names(line, None, width, numeric)
        if names and len(numeric) > 1:
            comments[-1] = _UNIT_IN_BRACKETS.sub("", comments[-1])  # Each belongs to its own column.
    remarks = [line for _, line in above] + comments
    return Layout(head[start][0], separator, names or [""] * width, numeric, above, header, remarks)


def _is_units(row: list[str]) -> bool:
    return any(units_in(cell) and not re.search(r"\w[ _(\[]+(?:k|eV)", cell.strip()) for cell in row)


def _body(text: Text) -> list[str]:
    """Titles come first, so the later lines show the table's form."""
    body = [line for _, line in text.head if re.search(r"\d|inf|nan|∞", line, re.I)]
    return body[len(body) // 2 :]


def find_separator(text: Text, request: Request) -> str | None:
    """None stands for any run of blanks."""
    body = _body(text)
    for separator in ";\t,":
        rows = split(body, separator)
        divided = [row for row in rows if len(row) > 1]
        if 2 * len(divided) <= len(rows) or not any(any(map(is_number, row)) for row in divided):
            continue
        if separator == "\t" and len(set(map(len, rows))) > 1 == len(set(map(len, split(body, None)))):
            return None  # Tabs that only align the columns.
        return None if separator == "," and _commas_are_decimal(text, body, request) else separator
    return None


def _commas_are_decimal(text: Text, body: list[str], request: Request) -> bool:
    """Whether a line such as 12,5 is one number and not two."""
    if not all(_COMMA_NUMBER.fullmatch(word) for line in body for word in line.split() if "," in word):
        return False
    if request.decimal_comma:
        return True
    start = next((index for index, (_, line) in enumerate(text.head) if any(map(is_number, line.split()))), 0)
    if start and ("," in text.head[start - 1][1] or columns_named(text.head[start - 1][1].split(), request)):
        return "," not in text.head[start - 1][1]
    if request.column == "2" and all(len(line.split()) == 1 for line in body):
        return False
    number, line = next(pair for pair in text.head[start:] if "," in pair[1])
    raise InputError(
        f"{text.place(number)}: the comma in {quoted(line)} may be a decimal comma, or may separate two columns. "
        "Add --decimal-comma for the first, or a header line that names the columns for the second."
    )


def _first_data(rows: list[list[str]], sample: list[list[str]], numeric: list[int], request: Request) -> int:
    """The first row that is data, or was meant to be: a damaged one must raise an error, not pass as a title."""

    def form(label: str) -> str:
        return re.sub(r"\d+", "0", label)

    labels = {form(row[0]) for row in sample if 0 not in numeric and re.search(r"\d", row[0])}

    def is_data(row: list[str]) -> bool:
        if (
            len(row) > 1 and row is not rows[-1] and row == ["", *map(str, range(len(row) - 1))]
        ):  # What pandas calls unnamed columns.
            return False
        numbered = [cell.strip() for cell in row[1:]] in ([*map(str, range(at, at + len(row) - 1))] for at in (0, 1))
        if numbered and len(row) > 3 and 0 in numeric and not is_number(row[0]):
            return False  # "time,1,2,3": runs that have only numbers for names.
        if len(row) > len(sample[0]) and row[0].isdecimal() and all(map(str.isalpha, row[1:3])) and row[2:]:
            return False  # A title such as "80 fast switches".
        if row and (is_number(row[0]) or form(row[0]) in labels):
            return True
        if len(row) != len(sample[0]):
            return False
        cells = [row[index] for index in numeric]
        if any(map(is_number, cells)):
            return True
        return not any(row) or (all(map(_DAMAGED_NUMBER.fullmatch, cells)) and not _is_units(row))

    start = next((index for index, row in enumerate(rows) if is_data(row)), len(rows) - 1)
    # A header that names the work settles it. Details of an export above it, such as "Temperature,298", only look
    # like data; and a row below it that looks like a title is a damaged one.
    for index, row in enumerate(rows[: min(len(rows) - 1, 20)]):
        if not row or is_number(row[0]) or form(row[0]) in labels:
            break
        named = columns_named(row, request) if len(row) == len(sample[0]) and not is_data(row) else []
        if set(named) & set(numeric):
            start = index + 1 + (index + 2 < len(rows) and _is_units(rows[index + 1]) and not is_data(rows[index + 1]))
    return start


def _names(line: str, separator: str | None, width: int, numeric: list[int]) -> list[str] | None:
    """The column names in `line`, if it has one for each column."""
    if width == 1 and separator is None:
        return [line.strip().strip('"')]
    if separator is None:
        line = re.sub(r"(?<=\S)\s+(?=[(\[])", "", line)  # Keeps a unit with its name.
    names = [name.strip() for name in split([line], separator)[0]]
    if len(names) == width - 1 and line.startswith('"') and line.endswith('"'):
        names.insert(0, "")  # R gives its column of row names no name.
    if separator is None and set(columns_named(names, Request())) - set(numeric):
        return None  # A title of as many words as there are columns: "Work values".
    return names[:width] if len(names) >= width >= filled(names) else None
