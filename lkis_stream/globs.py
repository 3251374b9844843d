"""Finds which of very many patterns match a name. Only * and ? are special, since names often hold brackets."""

import fnmatch
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import lru_cache

_WILDCARDS = re.compile(r"[*?]+")
_MOST_REMEMBERED = 1 << 18


def matches(pattern: str, name: str) -> bool:
    return name == pattern or _compiled(pattern).match(name) is not None


@lru_cache(maxsize=1 << 14)
def _compiled(pattern: str) -> re.Pattern[str]:
    return re.compile(fnmatch.translate(pattern.replace("[", "[[]")))


class Globs:
    """Each pattern is filed under its rarest piece of plain text, and tried only on names that hold that piece."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self._patterns = patterns
        pieces = [[piece for piece in _WILDCARDS.split(pattern) if piece] for pattern in patterns]
        counts = Counter(piece for own in pieces for piece in own)
        self._by_piece: defaultdict[str, list[int]] = defaultdict(list)
        for place, own in enumerate(pieces):
            self._by_piece[min(own, key=lambda piece: (counts[piece], -len(piece)), default="")].append(place)
        self._lengths = set(map(len, self._by_piece))
        self._found: dict[str, tuple[int, ...]] = {}

    def matching(self, name: str) -> tuple[int, ...]:
        """The places of the patterns."""
        if (found := self._found.get(name)) is None:
            if len(self._found) >= _MOST_REMEMBERED:
                self._found.clear()
            pieces = {name[at : at + length] for length in self._lengths for at in range(len(name) - length + 1)}
            places = sorted(place for piece in pieces for place in self._by_piece.get(piece, ()))
            found = self._found[name] = tuple(place for place in places if matches(self._patterns[place], name))
        return found
