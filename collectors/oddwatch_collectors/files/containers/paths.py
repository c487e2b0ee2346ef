"""This module expands a path into files. The path may be a file, folder, glob, pipe, archive or part of an archive."""

import sys
from collections.abc import Iterator
from contextlib import nullcontext
from fnmatch import fnmatchcase
from pathlib import Path

from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.containers.archives import BLOCK_BYTES, Skip, Unpacker, is_clutter
from oddwatch_collectors.files.containers.member import Member, Scratch
from oddwatch_collectors.files.containers.text import MAX_DOCUMENT_CHARACTERS


def files_in(path: Path, scratch: Scratch, limit_bytes: int | None, skip: Skip) -> list[Path]:
    """Return the files that a path stands for, unpacked, so that each can be read any number of times.

    `limit_bytes` replaces the default limits on what one archive may unpack to.
    """
    if isinstance(path, Member):
        return [path]
    try:
        if str(path) == "-" or path.is_fifo() or path.is_char_device():
            name = "standard input" if str(path) == "-" else str(path)
            return Unpacker(scratch.write(name, _piped(path, name)), scratch, limit_bytes, skip).files()
        found = on_disk(path, skip)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}") from None
    if found and found[0] in path.parents:
        inside = Unpacker(found[0], scratch, limit_bytes, lambda _: None).files()
        if chosen := [
            member for member in inside if member.is_relative_to(path) or fnmatchcase(str(member), str(path))
        ]:
            return chosen
        raise InputError(f"cannot read {path}: {found[0]} holds no such file or sheet")
    return [file for packed in found for file in Unpacker(packed, scratch, limit_bytes, skip).files()]


def on_disk(path: Path, skip: Skip) -> list[Path]:
    """Return the files on disk that a path stands for, or raise `OSError` if the path matches nothing.

    For a member such as `march.zip/cpu.csv`, the result is the archive.
    """
    if path.is_dir():
        return list(_walk(path, skip))
    base = next(folder for folder in (path, *path.parents) if folder.exists())
    if not base.is_dir():
        base.open("rb").close()
        return [base]
    # The pattern starts after the last folder that exists, since that folder's own name may have brackets.
    pattern = path.relative_to(base)
    try:
        matches = sorted(base.glob(str(pattern)))
    except ValueError:
        matches = []
    if not matches:
        path.stat()  # This raises the system's own error for the missing path.
    files = [
        file
        for match in matches
        for file in (_walk(match, skip) if match.is_dir() else [match])
        if _admit(file, match.name, skip)
    ]
    return list(dict.fromkeys(files))


def _walk(top: Path, skip: Skip) -> Iterator[Path]:
    for path in sorted(top.iterdir()):
        if path.is_dir() and not path.is_symlink() and not is_clutter(path.name):
            yield from _walk(path, skip)
        elif _admit(path, path.name, skip):
            yield path


def _admit(path: Path, name: str, skip: Skip) -> bool:
    """Return whether a path is an ordinary, visible file. Otherwise `skip` receives the reason."""
    if is_clutter(name):
        skip(f"{path} is a hidden or system file")
        return False
    if not path.is_file():
        skip(f"{path} is not a regular file")
        return False
    return True


def _piped(path: Path, name: str) -> Iterator[bytes]:
    """Yield the bytes of a pipe in blocks. An endless line, as from /dev/zero, raises `InputError`."""
    with nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb") as stream:
        line_bytes = 0
        while block := stream.read(BLOCK_BYTES):
            line_bytes = 0 if b"\n" in block or b"\r" in block else line_bytes + len(block)
            if line_bytes > MAX_DOCUMENT_CHARACTERS:
                raise InputError(f"{name} has a line that is too long: over {MAX_DOCUMENT_CHARACTERS:,} characters")
            yield block
