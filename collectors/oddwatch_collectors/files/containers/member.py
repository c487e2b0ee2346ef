"""Files that are not on disk under their name: what was unpacked, or came through a pipe."""

import io
import os
import tempfile
import weakref
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path, PosixPath
from typing import IO, Any

from oddwatch_collectors.errors import InputError


class Member(PosixPath):
    """Has the name that the user knows, such as `march.zip/cpu.csv`. Its bytes are a stretch of a scratch file."""

    scratch: "Scratch"
    start: int
    size: int
    encoding: str | None = None
    """Known for a workbook's sheet, whatever the user says of other files."""

    def part(self, name: str, start: int, size: int) -> "Member":
        return self.scratch.member(name, self.start + start, size)


class Scratch:
    """One temporary file for any number of members. It has no name, so not even a kill leaves it behind."""

    @cached_property
    def file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def member(self, name: str, start: int, size: int) -> Member:
        member = Member(name)
        member.scratch, member.start, member.size = self, start, size
        return member

    def keep(self, name: str, blocks: Iterable[bytes]) -> Member:
        size = 0
        for block in blocks:
            size += len(block)
            try:
                while block:
                    block = block[self.file.write(block) :]
            except OSError as error:
                raise InputError(f"cannot unpack {name}: {error.strerror}; TMPDIR names a place with room") from None
        return self.member(name, self.file.tell() - size, size)


class _Stretch(io.RawIOBase):
    def __init__(self, member: Member) -> None:
        self._member, self._at = member, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = max(0, offset + (0, self._at, self._member.size)[whence])
        return self._at

    def readinto(self, buffer: Any) -> int:
        member = self._member
        view = memoryview(buffer)[: max(0, member.size - self._at)]
        count = os.preadv(member.scratch.file.fileno(), [view], member.start + self._at)
        self._at += count
        return count


def open_raw(path: Path) -> io.BufferedReader:
    return io.BufferedReader(_Stretch(path), 1 << 16) if isinstance(path, Member) else path.open("rb")


def size_of(path: Path) -> int:
    return path.size if isinstance(path, Member) else path.stat().st_size
