"""The files that a path stands for: it may be a folder, a glob, a pipe, an archive, or a part of an archive."""

import sys
from collections.abc import Iterator
from contextlib import nullcontext
from fnmatch import fnmatchcase
from pathlib import Path

from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.containers.archives import BLOCK, Skip, Unpacker, is_clutter
from oddwatch_collectors.files.containers.member import Member, Scratch
from oddwatch_collectors.files.containers.text import MAX_DOCUMENT


def files_in(path: Path, scratch: Scratch, limit: int | None, skip: Skip) -> list[Path]:
    """Each is unpacked, and can be read any number of times."""
    if isinstance(path, Member):
        return [path]
    try:
        if str(path) == "-" or path.is_fifo() or path.is_char_device():
            name = "standard input" if str(path) == "-" else str(path)
            return Unpacker(scratch.keep(name, _piped(path, name)), scratch, limit, skip).files()
        found = on_disk(path, skip)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}") from None
    if found and found[0] in path.parents:
        inside = Unpacker(found[0], scratch, limit, lambda _: None).files()
        if chosen := [one for one in inside if one.is_relative_to(path) or fnmatchcase(str(one), str(path))]:
            return chosen
        raise InputError(f"cannot read {path}: {found[0]} holds no such file or sheet")
    return [file for packed in found for file in Unpacker(packed, scratch, limit, skip).files()]


def on_disk(path: Path, skip: Skip) -> list[Path]:
    """For `march.zip/cpu.csv` that is the archive. Raises OSError if there is nothing."""
    if path.is_dir():
        return list(_walk(path, skip))
    base = next(folder for folder in (path, *path.parents) if folder.exists())
    if not base.is_dir():
        base.open("rb").close()
        return [base]
    # From the last folder that exists, whose own name may have brackets.
    pattern = path.relative_to(base)
    try:
        matches = sorted(base.glob(str(pattern)))
    except ValueError:
        matches = []
    if not matches:
        path.stat()
    files = [
        file
        for match in matches
        for file in (_walk(match, skip) if match.is_dir() else [match])
        if _is_plain(file, match.name, skip)
    ]
    return list(dict.fromkeys(files))


def _walk(top: Path, skip: Skip) -> Iterator[Path]:
    for path in sorted(top.iterdir()):
        if path.is_dir() and not path.is_symlink() and not is_clutter(path.name):
            yield from _walk(path, skip)
        elif _is_plain(path, path.name, skip):
            yield path


def _is_plain(path: Path, name: str, skip: Skip) -> bool:
    why = "a hidden or system file" if is_clutter(name) else "" if path.is_file() else "not a regular file"
    if why:
        skip(f"{path} is {why}")
    return not why


def _piped(path: Path, name: str) -> Iterator[bytes]:
    with nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb") as stream:
        unbroken = 0
        while block := stream.read(BLOCK):
            unbroken = 0 if b"\n" in block or b"\r" in block else unbroken + len(block)
            if unbroken > MAX_DOCUMENT:
                raise InputError(f"{name} has a line that is too long: over {MAX_DOCUMENT:,} characters")
            yield block
