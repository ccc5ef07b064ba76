"""A kernel in text: JSON, a matrix as a program prints it, or a table with or without labels."""

import ast
import json
import re
from typing import Any

import charset_normalizer
import numpy as np

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
_WHOLE = re.compile(r"[+-]?[1-9]\d*")
_COMMENT = re.compile(r"(#(?![A-Z/0]+[!?]|N/A)|(?<!\d)%|//).*")  # but not a spreadsheet's #REF!


def parse(data: bytes, is_json: bool) -> np.ndarray:
    if (decoded := charset_normalizer.from_bytes(data).best()) is None:
        raise ValueError("is not text")
    text = str(decoded).replace("\N{MINUS SIGN}", "-").replace("\ufeff", "").replace("\x1a", "")
    if is_json:
        try:
            return _array(_only_list(json.loads(text)))
        except json.JSONDecodeError as error:
            raise ValueError(f"is not valid JSON: {error}") from None
    text = _COMMENT.sub("", "\n".join(text.splitlines()))
    if re.search(r"\[\s*\[", text):  # nested lists, whose lines need not be rows
        lists = text[text.index("[") : text.rfind("]") + 1]
        try:
            return _array(ast.literal_eval(re.sub(r"(?<=[\d.\]])\s+(?=[-+\d.\[])", ",", lists)))
        except (SyntaxError, ValueError, TypeError):
            raise ValueError("its brackets do not hold rows of numbers of one length") from None
    if "[" in text:  # a MATLAB matrix
        inside = text[text.index("[") : text.rfind("]") + 1]
        text = re.sub(r"\][ \t]*,?|;", "\n", inside).replace("[", "")
    return _without_labels(*_table(text))


def _only_list(value: Any) -> Any:
    """An object may hold the kernel under any name, beside single values."""
    if not isinstance(value, dict):
        return value
    lists = [x for x in value.values() if isinstance(x, list)]
    lists = [x for x in lists if x and isinstance(x[0], list)] or lists
    if len(lists) != 1:
        raise ValueError(f"a kernel in JSON is one list of rows, and this object has {len(lists)}")
    return lists[0]


def _array(lists: Any) -> np.ndarray:
    try:
        return np.array(lists, np.float64, ndmin=2)
    except (ValueError, TypeError):
        raise ValueError("it does not hold rows of numbers of one length") from None


def _cells(line: str) -> list[str]:
    """Split a row. Commas are decimal ones where something else separates the numbers."""
    line = re.sub(r'"([^"]*)"', lambda cell: cell[1].replace(",", ".").strip(), line)
    line = line.strip(" \t,;|")
    if re.search(r"[;|]|[^,\s]\s+[^,\s]", line):
        return [cell.strip().replace(",", ".") for cell in re.split(r"\s*[;|]\s*|\s+", line)]
    return [cell.strip() for cell in line.split(",")]


def _table(text: str) -> tuple[np.ndarray, bool]:
    """The cells, as text; and whether a header leaves the first column without a name."""
    rows, header = list[list[str]](), list[str]()
    for number, line in enumerate(text.splitlines(), 1):
        cells = _cells(line.strip())
        numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
        if not any(cells):
            continue
        if not rows and not any(numeric) and not re.search(r"^\W*\d|[,;]\s*[\d.]+$", line):
            header = cells
            continue
        if not all(numeric):
            raise ValueError(f"line {number}: {cells[numeric.index(False)]!r:.40} is not a number")
        if len(rows) == 1 and len(cells) == len(rows[0]) + 1 and _counts_up(rows[0]):
            header = rows.pop()
        if rows and len(cells) != len(rows[0]):
            raise ValueError(
                f"line {number} has {len(cells)} numbers, not {len(rows[0])} as before"
            )
        rows.append(cells)
    if not rows:
        raise ValueError("holds no numbers")
    is_numbered = bool(header) and all(name[-1:].isdigit() for name in header)  # 0, X0 or V1
    is_short = is_numbered and len(header) == len(rows[0]) - 1
    if is_short and _NUMBER.fullmatch(header[0]) and not _counts_up([x[0] for x in rows], 1):
        raise ValueError(f"its first row has {len(header)} numbers, and the next {len(rows[0])}")
    return np.array(rows), is_short


def _counts_up(cells: Any, least: int = 2) -> bool:
    values = np.array(cells, np.float64)
    return len(values) >= least and values[0].is_integer() and bool((np.diff(values) == 1).all())


def _without_labels(cells: np.ndarray, has_index: bool) -> np.ndarray:
    """A first row or column that counts up is labels, if the rest shows that it is no kernel's."""
    values = cells.astype(np.float64)
    if has_index and _counts_up(values[:, 0], 1):
        return values[:, 1:]
    if min(values.shape) < 2:
        return values
    top, left = _counts_up(values[0]), _counts_up(values[:, 0])
    if _counts_up(values[0, 1:]) and _counts_up(values[1:, 0]):  # with any number in the corner
        top = left = True
    for rows, columns in (map(int, x) for x in ((top, left), (top, 0), (0, left))):
        rest = values[rows:, columns:]
        if abs(rest.sum() - 1) < 0.01 and (rest % 1).any():  # a kernel that was normalised
            return rest
    # Two numbers count up by chance, as in [[1, 2, 1], [2, 4, 2]].
    rows, columns = int(top and values.shape[1] > 2), int(left and len(values) > 2)
    if not (rows or columns):
        return values
    # Labels are written as integers, and a column of floats is not.
    labels = [*cells[:rows].ravel(), *cells[:, :columns].ravel()]
    weights = cells[rows:, columns:].ravel()
    if not any("." in x for x in labels) and not any(map(_WHOLE.fullmatch, weights)):
        return values[rows:, columns:]
    line, name = (cells[0], "row") if rows else (cells[:, 0], "column")
    raise ValueError(
        f"its first {name}, {', '.join(line[:3])}, ..., counts up, and may be labels or weights;"
        " save it without labels, or as .npy or .json"
    )
