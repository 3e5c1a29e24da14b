"""Joining the chunks' vectors, a row for each problem. They are zero where a chunk has none."""

from __future__ import annotations

from gpuls.backends.placement import HOST, Home
from gpuls.typing import Array


class Gathering:
    def __init__(self, home: Home, count: int) -> None:
        self._home = home
        self._count = count
        self._whole: dict[str, Array] = {}
        self._pieces: dict[str, list[tuple[slice, Array]]] = {}

    def add(self, span: slice, vectors: dict[str, Array]) -> None:
        """NumPy's are copied at once, which halves the memory. Others may not be writable."""
        for name, rows in vectors.items():
            if rows.shape[0] == self._count:
                self._whole[name] = rows
            elif self._home is not HOST:
                self._pieces.setdefault(name, []).append((span, rows))
            else:
                if name not in self._whole:
                    self._whole[name] = self._zeros(self._count, rows)
                self._whole[name][span] = rows

    def vectors(self) -> dict[str, Array]:
        for name, pieces in self._pieces.items():
            parts = []
            done = 0
            for span, rows in pieces:
                parts += [self._zeros(span.start - done, rows), rows]
                done = span.stop
            parts.append(self._zeros(self._count - done, parts[-1]))
            self._whole[name] = self._home.concat(parts)
        return self._whole

    def _zeros(self, count: int, like: Array) -> Array:
        return self._home.zeros((count, *like.shape[1:]), like)
