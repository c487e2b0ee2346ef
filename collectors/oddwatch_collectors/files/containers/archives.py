"""This module unpacks archives, compressed files and workbooks into a scratch file.

It recognises each by its content, and stops at a limit on the unpacked size, so that a decompression bomb cannot fill
the disk.
"""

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
"""A `Skip` receives a sentence that names a file and says why that file is left out."""

# The limits are judgements, meant to pass any real export and to stop a bomb early.
MAX_UNPACKED_BYTES = 16 * 10**9
_MAX_RATIO = 100
"""Reaching the limit on size takes minutes, so a bomb is recognised by its ratio. Tables shrink 5 to 50 times."""
_ANY_RATIO_UP_TO_BYTES = 100 * 10**6
_MAX_DEPTH = 6
_MAX_FILES = 50_000

_TAR_BLOCK_BYTES = 512
_LZMA_BLOCK_BYTES = 4096
BLOCK_BYTES = 1 << 20

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",  # pzstd starts with a skippable frame.
    "zip": rb"PK(\x03\x04|\x05\x06|\x07\x08)",
    "tar": rb"(?s).{257}ustar(\0|  \0)",
    "Office": rb"\xd0\xcf\x11\xe0",
}
_DAMAGE_ERRORS = (EOFError, OSError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)
_ZIP_STREAM_METHODS = (zipfile.ZIP_BZIP2, 93, 95)
"""An entry of these ZIP methods (bzip2, zstd and xz) holds a whole compressed file of that kind."""
_CLUTTER = re.compile(r"\.(?!\.?$).*|__MACOSX|~\$.*|Thumbs\.db|desktop\.ini", re.DOTALL)


def is_clutter(name: str) -> bool:
    """Return whether a path is a hidden file, or is something that macOS, Windows or Excel leaves behind."""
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


def _member_name(path: Path, name: str) -> str:
    return f"{path}/{''.join(c if c.isprintable() else '?' for c in name)}"


class Unpacker:
    """`Unpacker` unpacks one of the user's files, with any containers inside that file.

    It counts the bytes that come out, and does not trust the sizes that headers state. `limit_bytes` replaces the
    default limits on size and ratio.
    """

    def __init__(self, path: Path, scratch: Scratch, limit_bytes: int | None, skip: Skip) -> None:
        self._path = path
        self._scratch = scratch
        self._limit_bytes = limit_bytes
        self._skip = skip
        self._open_containers: list[IO[bytes]] = []
        """These are the containers that are being read, outermost first."""
        self._packed_bytes = self._unpacked_bytes = self._file_count = 0

    def files(self) -> list[Path]:
        """Return the unpacked files, or the file itself if it is not packed."""
        try:
            return list(self._unpack(self._path))
        except OSError as error:
            raise InputError(f"cannot read {self._path}: {error.strerror or error}") from None

    def _unpack(self, path: Path) -> Iterator[Path]:
        with open_raw(path) as raw:
            head = raw.read(_TAR_BLOCK_BYTES)
            kind = next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, head)), None)
            if kind is None:
                yield path
                return
            if len(self._open_containers) == _MAX_DEPTH:
                raise InputError(f"{path} is packed over {_MAX_DEPTH} times; unpack it first")
            raw.seek(0)
            self._open_containers.append(raw)
            try:
                for member in self._members(kind, path, raw):
                    yield from self._unpack(member)
            except _DAMAGE_ERRORS:
                what = "a ZIP archive or an Excel workbook" if kind == "zip" else f"{kind} data"
                raise InputError(f"{path} is {what} that is damaged or cut short") from None
            except MemoryError:
                raise InputError(f"{path}: its {kind} data asks for more memory than there is") from None
            self._open_containers.pop()

    def _members(self, kind: str, path: Path, raw: IO[bytes]) -> Iterator[Member]:
        if kind in _DECOMPRESSORS:
            with _DECOMPRESSORS[kind](raw) as stream:
                member = self._scratch.write(str(path), self._blocks(stream))
                if raw.read(1):
                    raise EOFError  # bz2 and lzma end quietly at a later stream that is damaged.
                yield member
        else:
            yield from {"zip": self._zip_members, "tar": self._tar_members, "Office": self._workbook_members}[kind](
                path, raw
            )

    def _blocks(self, stream: IO[bytes], size: int = BLOCK_BYTES) -> Iterator[bytes]:
        return self._counted(iter(partial(stream.read, size), b""))

    def _counted(self, blocks: Iterable[bytes]) -> Iterator[bytes]:
        """Yield the blocks, and raise `InputError` once their bytes pass a limit."""
        for block in blocks:
            self._unpacked_bytes += len(block)
            if self._unpacked_bytes > min(_ANY_RATIO_UP_TO_BYTES, self._limit_bytes or MAX_UNPACKED_BYTES):
                self._packed_bytes = max(self._packed_bytes, self._open_containers[0].tell())
                self._check_size(self._unpacked_bytes, self._packed_bytes)
            yield block

    def _check_size(self, unpacked: int, packed: float = float("inf")) -> None:
        if unpacked > (limit_bytes := self._limit_bytes or MAX_UNPACKED_BYTES):
            excess = f"{limit_bytes:,} bytes"
        elif self._limit_bytes is None and unpacked > max(_ANY_RATIO_UP_TO_BYTES, _MAX_RATIO * packed):
            excess = f"{_MAX_RATIO} times its size"
        else:
            return
        raise InputError(
            f"{self._path} unpacks to over {excess}, which is too large; if you trust it, "
            "raise the limit with --max-unpacked SIZE, or max_unpacked in the config"
        )

    def _admit(self, path: Path, name: str) -> bool:
        """Count a member against the limit on files, and return whether the member should be unpacked."""
        self._file_count += 1
        if self._file_count > _MAX_FILES:
            raise InputError(f"{self._path} holds over {_MAX_FILES:,} files; unpack it first")
        if clutter := is_clutter(name):
            self._skip(f"{_member_name(path, name)} is a hidden or system file")
        return not clutter

    def _zip_members(self, path: Path, raw: IO[bytes]) -> Iterator[Member]:
        try:
            archive = zipfile.ZipFile(raw)
        except NotImplementedError as error:
            raise zipfile.BadZipFile from error
        entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
        self._check_size(self._unpacked_bytes + sum(entry.file_size for entry in entries))
        names = {entry.filename.replace("\\", "/").lower() for entry in entries}
        if names & {"xl/workbook.xml", "xl/workbook.bin"} or names >= {"mimetype", "content.xml"}:
            before = self._unpacked_bytes
            for entry in entries:
                for _ in self._zip_entry_blocks(path, archive, entry):
                    pass  # The entry is only measured here, since calamine unpacks it again.
            self._unpacked_bytes = before
            yield from self._workbook_members(path, raw)
        elif "[content_types].xml" in names:
            self._skip(f"{path} is a document, not a workbook")
        else:
            for entry in entries:
                if self._admit(path, name := entry.filename.replace("\\", "/")):
                    yield self._scratch.write(_member_name(path, name), self._zip_entry_blocks(path, archive, entry))

    def _zip_entry_blocks(self, path: Path, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Iterator[bytes]:
        name, method = _member_name(path, entry.filename), entry.compress_type
        if entry.flag_bits & 1:
            raise InputError(f"{name} is encrypted; unpack it with its password first")
        entry.file_size = sys.maxsize
        # Except with deflate, zipfile unpacks all that it has read in one go, and 4 KB of bzip2 can be 4 GB.
        if method in _ZIP_STREAM_METHODS:
            entry.compress_type = zipfile.ZIP_STORED
            del entry.CRC
        try:
            with archive.open(entry) as stream:
                yield from self._blocks(stream, _LZMA_BLOCK_BYTES if method == zipfile.ZIP_LZMA else BLOCK_BYTES)
        except NotImplementedError:
            packer = zipfile.compressor_names.get(method, f"method {method}")  # type: ignore[attr-defined]
            raise InputError(f"{name} is packed with {packer}, which is not read; unpack it first") from None
        except _DAMAGE_ERRORS:
            raise InputError(f"{name} is damaged or cut short") from None

    def _tar_members(self, path: Path, raw: IO[bytes]) -> Iterator[Member]:
        whole = path if isinstance(path, Member) else self._scratch.write(str(path), self._blocks(raw))
        with open_raw(whole) as stream, tarfile.open(fileobj=stream, mode="r:") as archive:
            for entry in archive:
                if entry.isdir() or not self._admit(path, entry.name):
                    continue
                if not entry.isfile() or entry.issparse():
                    self._skip(f"{_member_name(path, entry.name)} is not a regular file")
                elif entry.offset_data + entry.size > whole.size:
                    raise EOFError
                else:
                    yield whole.part(_member_name(path, entry.name), entry.offset_data, entry.size)
            # tarfile takes a damaged or missing header for the end, which is a block of zeros.
            stream.seek(archive.offset)
            if stream.read(_TAR_BLOCK_BYTES) != bytes(_TAR_BLOCK_BYTES):
                raise EOFError

    def _workbook_members(self, path: Path, raw: IO[bytes]) -> Iterator[Member]:
        """Yield each visible sheet of a workbook as CSV, which `workbook.py` writes in a child process."""
        sheets: list[Member] = []
        pipe = subprocess.PIPE
        command = [sys.executable, "-P", workbook.__file__]
        environment = os.environ | {"PYTHONIOENCODING": "utf-8", "RUST_BACKTRACE": "0"}
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, env=environment) as child:
            assert child.stdin and child.stdout and child.stderr
            try:
                raw.seek(0)
                with suppress(BrokenPipeError), child.stdin:
                    child.stdin.writelines(iter(partial(raw.read, BLOCK_BYTES), b""))
                for is_title, lines in groupby(child.stdout, lambda line: line.startswith(b"\0")):
                    if not is_title:
                        sheets[-1] = self._scratch.write(str(sheets[-1]), self._counted(lines))
                        sheets[-1].encoding = "utf-8"
                        continue
                    for title in (line.decode().rstrip("\n") for line in lines):
                        name = _member_name(path, title.partition(" ")[2])
                        if title.startswith(workbook.HIDDEN):
                            self._skip(f"{name} is a hidden sheet")
                        else:
                            sheets.append(self._scratch.write(name, []))
                cause = child.stderr.read().decode(errors="replace").strip()
                status = child.wait()
            finally:
                child.kill()
        if status == workbook.EXIT_WITH_CAUSE:
            raise InputError(f"{path} {cause}")
        if status and (status < 0 or "memory" in cause.lower()):
            raise InputError(
                f"{path} is too large to read in {workbook.MEMORY_BYTES >> 30} GB of memory; "
                "delete any cells far from the table, or save the sheet as CSV"
            )
        if status:
            raise InputError(f"{path} is a workbook that cannot be read: {cause.splitlines()[-1]}")
        if not sheets:
            self._skip(f"{path} has no sheet to read")
        yield from sheets
