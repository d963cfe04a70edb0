"""The lines of a Res2DInv file, in which a comma may part numbers or belong to one."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np

from ...support.errors import InputError
from ...support.text import decoded
from ..tables.numbers import Converter

_NUMERAL = re.compile(r"[-+\u2212]?([.,]?\d([\d.,'\u2019]*\d|\.)?([ed][-+]?\d+)?|nan|inf)", re.I)


def numerals(line: str, least: int = 1) -> list[str]:
    """The words of a line that are numbers. A remark may follow them.

    Commas part them only if the line has fewer than ``least`` otherwise.
    """
    line = line.replace('"', "").strip(" \t,;|")
    words = list(takewhile(_NUMERAL.fullmatch, re.split(r"[\s;|]+", line)))
    if len(words) >= least:
        return words
    return list(takewhile(_NUMERAL.fullmatch, re.split(r"[\s;|,]+", line)))


def content(lines: Sequence[str]) -> list[tuple[int, str]]:
    """The numbered lines after the title, without blank ones and comments."""
    kept = [(n, line) for n, line in enumerate(lines[1:], 2) if line.strip(' \t,;|"')]
    kept = [(n, line) for n, line in kept if line[0] != ";"]
    return kept[len(list(takewhile(lambda row: not numerals(row[1]), kept))) :]


class Lines:
    """Hands out the `content` of a file, and refuses a line that holds more than is asked for."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.converter = Converter(str(path))
        self._lines = content(decoded(path).split("\n"))[::-1]
        self._number = 1

    def __len__(self) -> int:
        return len(self._lines)

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.path}, row {self._number}: {cause}")

    def peek(self) -> str:
        return self._lines[-1][1] if self._lines else ""

    def take(self, what: str) -> str:
        if not self._lines:
            raise InputError(f"{self.path}: it ends where {what} should follow")
        self._number, line = self._lines.pop()
        return line

    def text(self) -> str:
        """The next line in lower case if it is a heading, and else nothing."""
        is_heading = self._lines and not numerals(self.peek())
        return self.take("").strip(' \t,;|"').lower() if is_heading else ""

    def numbers(self, what: str, count: int, gaps: int = 0, spare: float = 0) -> list[float]:
        """The last ``gaps`` of them may be NaN. Up to ``spare`` more are passed over."""
        words = numerals(line := self.take(what), count)
        found = f"expected {what}, and found '{line.strip()[:60]}'"
        if len(words) > count + spare:
            hint = ". Does one have a thousands separator or a decimal comma?" if count > 1 else ""
            raise self.fault(f"{found}, which has {len(words)} numbers in place of {count}{hint}")
        words = words[:count]
        values = self.converter.convert([self._number] * count, "", words)
        if len(words) < count or np.isnan(values[: count - gaps]).any():
            raise self.fault(found)
        return values.tolist()

    def whole(self, what: str, allowed: Sequence[int]) -> int:
        (found,) = self.numbers(what, 1)
        if not found.is_integer() or int(found) not in allowed:
            raise self.fault(f"expected {what}, and found {found:g}")
        return int(found)
