"""Whether an MPS file maximizes. HiGHS knows only some of the spellings, and drops the others."""

from __future__ import annotations

import re
from pathlib import Path

from gpuls.io.files import InputError

_SECTION = re.compile(rb"\s*OBJ(?:ECTIVE)?[ _]?SENSE?\b:?\s*(\S*)", re.IGNORECASE)

# PuLP writes the sense in a comment of this form.
_COMMENT = re.compile(rb"\*\s*(?:OBJ)?SENSE\s*:\s*(\w+)", re.IGNORECASE)


def without_sense(path: Path, lines: list[bytes]) -> tuple[list[bytes], int]:
    """The lines with those of the sense blanked, and -1 to maximize or 1 to minimize."""
    lines = list(lines)
    stated = set()
    hinted = set()  # Some writers give the sense only in a comment.
    is_due = False  # A section has opened, and its sense is on the next line.
    for i, line in enumerate(lines):
        if comment := _COMMENT.match(line):
            hinted.add(_sign(path, i, comment[1]))
        elif is_due and line.strip() and not line.startswith(b"*"):
            stated.add(_sign(path, i, line.strip()))
            lines[i] = b""
            is_due = False
        elif (section := _SECTION.fullmatch(line)) is not None:
            stated |= {_sign(path, i, section[1])} if section[1] else set()
            lines[i] = b""
            is_due = not section[1]
    if len(senses := stated or hinted) > 1:
        raise InputError(f"{path}: says both to minimize and to maximize")
    return lines, min(senses, default=1)


def _sign(path: Path, i: int, word: bytes) -> int:
    if not re.fullmatch(rb"(MAX|MIN)(IMI[SZ]E|IMUM)?", word.upper()):
        raise InputError(f"{path}: line {i + 1}: {word.decode()!r} is not an objective's sense")
    return -1 if word.upper().startswith(b"MAX") else 1
