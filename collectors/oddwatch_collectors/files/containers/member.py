"""This module lets data that was unpacked, or that came through a pipe, be named and opened like a file on disk."""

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
    """A `Member` is a path with the name that the user knows, such as `march.zip/cpu.csv`.

    Its content is the `size` bytes at offset `start` of a scratch file, and `open_raw` opens it.
    """

    scratch: "Scratch"
    start: int
    size: int
    encoding: str | None = None
    """The encoding is set for a workbook's sheet, and then overrides the encoding that the user gave."""

    def part(self, name: str, start: int, size: int) -> "Member":
        """Return a range of this member's bytes as a member of its own, without copying."""
        return self.scratch.member(name, self.start + start, size)


class Scratch:
    """`Scratch` is one temporary file for any number of members.

    The file has no name, so even a kill leaves nothing behind.
    """

    @cached_property
    def file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def member(self, name: str, start: int, size: int) -> Member:
        """Return a member for bytes that are already in the scratch file."""
        member = Member(name)
        member.scratch, member.start, member.size = self, start, size
        return member

    def write(self, name: str, blocks: Iterable[bytes]) -> Member:
        """Append the blocks to the scratch file, and return them as one member."""
        size = 0
        for block in blocks:
            size += len(block)
            try:
                while block:
                    block = block[self.file.write(block) :]
            except OSError as error:
                raise InputError(f"cannot unpack {name}: {error.strerror}; TMPDIR names a place with room") from None
        return self.member(name, self.file.tell() - size, size)


class _MemberReader(io.RawIOBase):
    """`_MemberReader` reads one member. It keeps its own position, so that many members can be open at once."""

    def __init__(self, member: Member) -> None:
        self._member = member
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._member.size}
        self._position = max(0, origins[whence] + offset)
        return self._position

    def readinto(self, buffer: Any) -> int:
        member = self._member
        view = memoryview(buffer)[: max(0, member.size - self._position)]
        count = os.preadv(member.scratch.file.fileno(), [view], member.start + self._position)
        self._position += count
        return count


def open_raw(path: Path) -> io.BufferedReader:
    """Open a member or an ordinary file for reading bytes."""
    return io.BufferedReader(_MemberReader(path), 1 << 16) if isinstance(path, Member) else path.open("rb")


def size_of(path: Path) -> int:
    """Return the size of a member or an ordinary file, in bytes."""
    return path.size if isinstance(path, Member) else path.stat().st_size
