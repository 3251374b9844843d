"""Completes the names of columns from the line above them."""

import re
from bisect import bisect
from collections import Counter
from collections.abc import Sequence

from lkis_stream.formats.history.header import Row, are_units
from lkis_stream.names import loose, tidy


def aligned_cells(upper: str, lower: str, width: int) -> Row:
    """In whitespace text: the words of one line, by the name in the next that they stand above."""
    starts, ends = zip(*(name.span() for name in re.finditer(r"\S+", lower.expandtabs())), strict=True)
    words, cells = list(re.finditer(r"\S+", upper.expandtabs())), [""] * len(starts)
    is_flush_right = sum(word.end() in ends for word in words) >= sum(word.start() in starts for word in words)
    for word in words:
        column = bisect(ends[:-1], word.start()) if is_flush_right else bisect(starts[1:], word.end() - 1)
        cells[column] += f" {word[0]}"
    return cells[-width:]  # Date and Time are one column


def completed(names: Row, upper: Row, expected: Sequence[str], is_aligned: bool) -> Row:
    """The line above holds the first part of most names, or else groups, which only tell equal names apart."""
    upper = [tidy(cell) for cell in upper[: len(names)]] + [""] * (len(names) - len(upper))
    whole = [f"{first} {rest}".strip() for first, rest in zip(upper, names, strict=True)]
    is_dense = not upper[0] and sum(map(bool, upper)) >= max(2, len(names) / 2) and not are_units(upper)
    if is_dense and (is_aligned or not upper[1] or set(upper) & set(filter(None, names))):
        wanted = set(map(loose, expected))  # a model may know the channels by their second part alone
        if len(wanted & set(map(loose, whole))) >= len(wanted & set(map(loose, names))):
            return whole
    counts, group = Counter(names), ""
    groups = [group := cell or group for cell in upper]
    return [
        f"{own} {name}".strip() if name and counts[name] > 1 else name for own, name in zip(groups, names, strict=True)
    ]
