"""The exceptions and warnings that humanfast raises beyond Python's own."""

from __future__ import annotations

import os


class FileFormatError(ValueError):
    """A file that can't be read. The message names the file, the line where there is one, and the cause."""

    def __init__(self, path: str | os.PathLike[str], cause: str = "", line: int | None = None) -> None:
        # A `DataLoader` rebuilds its worker's exception from the message alone.
        super().__init__(os.fspath(path), cause, line)
        self.path = os.fspath(path)
        self.cause = cause
        self.line = line

    def __str__(self) -> str:
        where = self.path if self.line is None else f"{self.path}, line {self.line}"
        return f"{where}: {self.cause}" if self.cause else where


class NoPointsError(FileFormatError):
    """A scan that is whole, but has no finite point."""


class CutShortWarning(UserWarning):
    """A motion file whose end is missing. `frames` were whole, and `stated` is its header's count, if it has one."""

    def __init__(self, message: str, frames: int = 0, stated: int | None = None) -> None:
        super().__init__(message)
        self.frames = frames
        self.stated = stated
