"""Finds a table's columns by the names or numbers that a user gives."""

from collections import Counter, defaultdict
from collections.abc import Container, Sequence

from lkis_stream.errors import DataError
from lkis_stream.formats.escaping import unescape
from lkis_stream.formats.series import split_names
from lkis_stream.names import listing, loose, matches, quote, suggestion


class ColumnNames:
    def __init__(self, names: Sequence[str]) -> None:
        self.names = [unescape(name) for name in names]
        self._loose = [loose(name) for name in self.names]
        self._alike: dict[str, list[int]] = defaultdict(list)  # by that form
        # Each of several columns with one name also goes by that name and its number among them.
        totals, seen = Counter(self.names), Counter[str]()
        self.numbered = []
        for column, name in enumerate(self.names):
            seen[name] += 1
            self.numbered.append(f"{name} {seen[name]}" if name and totals[name] > 1 else name)
            self._alike[self._loose[column]].append(column)

    def lookup(self, name: str, among: Container[int]) -> int | None:
        alike, ending = [column for column in self._alike.get(loose(name), ()) if column in among], f".{loose(name)}"
        found = [alike[place] for place in matches(name, [self.names[column] for column in alike])]
        found = found or [c for c, own in enumerate(self._loose) if own.endswith(ending) and c in among]
        if not found and name in self.numbered:
            found = [column for column, own in enumerate(self.numbered) if own == name and column in among]
        if len(found) > 1:
            numbers = " and ".join(str(column + 1) for column in found[:20]) + " and more" * (len(found) > 20)
            raise DataError(f"columns {numbers} are all called {quote(name)}; rename one, or --ignore it by its number")
        return found[0] if found else None

    def find(self, name: str) -> int | None:
        column = self.lookup(name, range(len(self.names)))
        number = name.strip().removeprefix("column ")
        if column is None and number.isdecimal() and len(number) < 9 and 1 <= int(number) <= len(self.names):
            return int(number) - 1
        return column

    def require(self, name: str, flag: str) -> int:
        if (column := self.find(name)) is None:
            raise DataError(f"{flag}: {self.available()}, but not {quote(name)}{suggestion(name, self.names)}")
        return column

    def split(self, names: Sequence[str]) -> list[str]:
        """Each entry is a name, or several with commas between them."""
        return [part for name in names for part in ([name] if loose(name) in self._alike else split_names(name))]

    def select(self, names: Sequence[str], flag: str) -> list[int]:
        return list(dict.fromkeys(self.require(part, flag) for part in self.split(names) if part.strip()))

    def available(self) -> str:
        if any(self.names):
            return f"the file has the columns {listing([name for name in self.names if name], 20)}"
        return f"the file has no header, and columns with the numbers 1 to {len(self.names)}"
