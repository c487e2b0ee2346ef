"""Unpack archives, compressed files and workbooks, by their content and within a limit."""

import bz2
import gzip
import lzma
import os
import re
import subprocess
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import IO, Any

from oddwatch_collectors.errors import InputError
from oddwatch_collectors.files.containers import workbook
from oddwatch_collectors.files.containers.member import Member, Scratch, open_raw

Skip = Callable[[str], None]
"""Takes a sentence that names a file, and says why it is left out."""

MAX_UNPACKED = 16 * 10**9
# Unpacking that much takes minutes, so a bomb is told by its ratio. Tables shrink 5 to 50 times.
_MAX_RATIO, _ANY_RATIO_UP_TO = 100, 100 * 10**6
_MAX_DEPTH, _MAX_FILES = 6, 50_000
BLOCK = 1 << 20

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",  # pzstd starts with a skippable frame.
    "zip": rb"PK(\x03\x04|\x05\x06|\x07\x08)",
    "tar": rb"(?s).{257}ustar(\0|  \0)",
    "Office": rb"\xd0\xcf\x11\xe0",
}
_DAMAGE = (EOFError, OSError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
_WHOLE_STREAMS = (zipfile.ZIP_BZIP2, 93, 95)
"""ZIP's methods whose data is a file of its own kind: bzip2, zstd and xz."""
_CLUTTER = re.compile(r"\.(?!\.?$).*|__MACOSX|~\$.*|Thumbs\.db|desktop\.ini", re.DOTALL)


def is_clutter(name: str) -> bool:
    """Hidden files, and what macOS, Windows and Excel leave behind."""
    return any(map(_CLUTTER.fullmatch, name.split("/")))


def _zstd(raw: IO[bytes]) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(raw, "zstd")


_DECOMPRESSORS: dict[str, Callable[[IO[bytes]], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "zstd": _zstd,
}


def _inside(path: Path, name: str) -> str:
    return f"{path}/{''.join(c if c.isprintable() else '?' for c in name)}"


class Unpacker:
    """For one file of the user's. No size that a header states is believed: what comes out is counted."""

    def __init__(self, path: Path, scratch: Scratch, limit: int | None, skip: Skip) -> None:
        self._path, self._scratch, self._limit, self._skip = path, scratch, limit, skip
        self._open: list[IO[bytes]] = []
        """The containers being read, outermost first."""
        self._read = self._unpacked = self._files = 0

    def files(self) -> list[Path]:
        """The file itself, if it is not packed."""
        try:
            return list(self._unpack(self._path))
        except OSError as error:
            raise InputError(f"cannot read {self._path}: {error.strerror or error}") from None

    def _unpack(self, path: Path) -> Iterator[Path]:
        with open_raw(path) as raw:
            head = raw.read(512)
            kind = next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, head)), None)
            if kind is None:
                yield path
                return
            if len(self._open) == _MAX_DEPTH:
                raise InputError(f"{path} is packed over {_MAX_DEPTH} times; unpack it first")
            raw.seek(0)
            self._open.append(raw)
            try:
                for member in self._members(kind, path, raw):
                    yield from self._unpack(member)
            except _DAMAGE:
                what = "a ZIP archive or an Excel workbook" if kind == "zip" else f"{kind} data"
                raise InputError(f"{path} is {what} that is damaged or cut short") from None
            except MemoryError:
                raise InputError(f"{path}: its {kind} data asks for more memory than there is") from None
            self._open.pop()

    def _members(self, kind: str, path: Path, raw: IO[bytes]) -> Iterator[Member]:
        if kind in _DECOMPRESSORS:
            with _DECOMPRESSORS[kind](raw) as stream:
                member = self._scratch.keep(str(path), self._blocks(stream))
                if raw.read(1):
                    raise EOFError  # bz2 and lzma end quietly at a later stream that is damaged.
                yield member
        else:
            yield from {"zip": self._zip, "tar": self._tar, "Office": self._sheets}[kind](path, raw)

    def _blocks(self, stream: IO[bytes], size: int = BLOCK) -> Iterator[bytes]:
        return self._counted(iter(partial(stream.read, size), b""))

    def _counted(self, blocks: Iterable[bytes]) -> Iterator[bytes]:
        for block in blocks:
            self._unpacked += len(block)
            if self._unpacked > min(_ANY_RATIO_UP_TO, self._limit or MAX_UNPACKED):
                self._read = max(self._read, self._open[0].tell())
                self._check(self._unpacked, self._read)
            yield block

    def _check(self, unpacked: int, packed: float = float("inf")) -> None:
        if unpacked > (limit := self._limit or MAX_UNPACKED):
            excess = f"{limit:,} bytes"
        elif self._limit is None and unpacked > max(_ANY_RATIO_UP_TO, _MAX_RATIO * packed):
            excess = f"{_MAX_RATIO} times its size"
        else:
            return
        raise InputError(
            f"{self._path} unpacks to over {excess}, which is too large; if you trust it, "
            "raise the limit with --max-unpacked SIZE, or max_unpacked in the config"
        )

    def _wanted(self, path: Path, name: str) -> bool:
        self._files += 1
        if self._files > _MAX_FILES:
            raise InputError(f"{self._path} holds over {_MAX_FILES:,} files; unpack it first")
        if clutter := is_clutter(name):
            self._skip(f"{_inside(path, name)} is a hidden or system file")
        return not clutter

    def _zip(self, path: Path, raw: IO[bytes]) -> Iterator[Member]:
        try:
            archive = zipfile.ZipFile(raw)
        except NotImplementedError as error:
            raise zipfile.BadZipFile from error
        entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
        self._check(self._unpacked + sum(entry.file_size for entry in entries))
        names = {entry.filename.replace("\\", "/").lower() for entry in entries}
        if names & {"xl/workbook.xml", "xl/workbook.bin"} or names >= {"mimetype", "content.xml"}:
            before = self._unpacked
            for entry in entries:
                for _ in self._entry(path, archive, entry):
                    pass  # Only measured, since calamine unpacks it again.
            self._unpacked = before
            yield from self._sheets(path, raw)
        elif "[content_types].xml" in names:
            self._skip(f"{path} is a document, not a workbook")
        else:
            for entry in entries:
                if self._wanted(path, name := entry.filename.replace("\\", "/")):
                    yield self._scratch.keep(_inside(path, name), self._entry(path, archive, entry))

    def _entry(self, path: Path, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Iterator[bytes]:
        name, method = _inside(path, entry.filename), entry.compress_type
        if entry.flag_bits & 1:
            raise InputError(f"{name} is encrypted; unpack it with its password first")
        entry.file_size = sys.maxsize
        # Except with deflate, zipfile unpacks all that it has read in one go, and 4 KB of bzip2 can be 4 GB.
        if method in _WHOLE_STREAMS:
            entry.compress_type = zipfile.ZIP_STORED
            del entry.CRC
        try:
            with archive.open(entry) as stream:
                yield from self._blocks(stream, 4096 if method == zipfile.ZIP_LZMA else BLOCK)
        except NotImplementedError:
            packer = zipfile.compressor_names.get(method, f"method {method}")  # type: ignore[attr-defined]
            raise InputError(f"{name} is packed with {packer}, which is not read; unpack it first") from None
        except _DAMAGE:
            raise InputError(f"{name} is damaged or cut short") from None

    def _tar(self, path: Path, raw: IO[bytes]) -> Iterator[Member]:
        whole = path if isinstance(path, Member) else self._scratch.keep(str(path), self._blocks(raw))
        with open_raw(whole) as stream, tarfile.open(fileobj=stream, mode="r:") as archive:
            for entry in archive:
                if entry.isdir() or not self._wanted(path, entry.name):
                    continue
                if not entry.isfile() or entry.issparse():
                    self._skip(f"{_inside(path, entry.name)} is not a regular file")
                elif entry.offset_data + entry.size > whole.size:
                    raise EOFError
                else:
                    yield whole.part(_inside(path, entry.name), entry.offset_data, entry.size)
            # tarfile takes a damaged or missing header for the end, which is a block of zeros.
            stream.seek(archive.offset)
            if stream.read(512) != bytes(512):
                raise EOFError

    def _sheets(self, path: Path, raw: IO[bytes]) -> Iterator[Member]:
        sheets, pipe = list[Member](), subprocess.PIPE
        command = [sys.executable, "-P", workbook.__file__]
        quiet = os.environ | {"PYTHONIOENCODING": "utf-8", "RUST_BACKTRACE": "0"}
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, env=quiet) as child:
            assert child.stdin and child.stdout and child.stderr
            try:
                raw.seek(0)
                with suppress(BrokenPipeError), child.stdin:
                    child.stdin.writelines(iter(partial(raw.read, BLOCK), b""))
                for is_title, lines in groupby(child.stdout, lambda line: line.startswith(b"\0")):
                    if not is_title:
                        sheets[-1] = self._scratch.keep(str(sheets[-1]), self._counted(lines))
                        sheets[-1].encoding = "utf-8"
                        continue
                    for title in (line.decode().rstrip("\n") for line in lines):
                        name = _inside(path, title.partition(" ")[2])
                        if title.startswith(workbook.HIDDEN):
                            self._skip(f"{name} is a hidden sheet")
                        else:
                            sheets.append(self._scratch.keep(name, []))
                cause, status = child.stderr.read().decode(errors="replace").strip(), child.wait()
            finally:
                child.kill()
        if status == workbook.EXPLAINED:
            raise InputError(f"{path} {cause}")
        if status and (status < 0 or "memory" in cause.lower()):
            raise InputError(
                f"{path} is too large to read in {workbook.MEMORY >> 30} GB of memory; "
                "delete any cells far from the table, or save the sheet as CSV"
            )
        if status:
            raise InputError(f"{path} is a workbook that cannot be read: {cause.splitlines()[-1]}")
        if not sheets:
            self._skip(f"{path} has no sheet to read")
        yield from sheets
