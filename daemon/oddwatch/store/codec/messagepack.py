"""Engine state and inputs as MessagePack, by the records that their classes declare. No other class can be made.

Every container is a list that starts with its tag, and a record is `[tag, fields, version]`. The whole is
`["parts", value, *cells]`, and an array in the value gives the number of its cells. So does a part that
was `dumped` by another process, which may have made it `["zstd", body]`.
"""

import zlib
from dataclasses import is_dataclass
from functools import reduce
from typing import Any

import cramjam
import msgspec
import numpy as np

from oddwatch.model.stored import BY_CLASS, RemoteRecord
from oddwatch.store.codec import blocks, declared, readings
from oddwatch.store.migrate import upgrades
from oddwatch.store.migrate.upgrades import Saved
from oddwatch_collectors.batch import READING, Batch, Names

_SEQUENCES = {"list": list, "tuple": tuple, "set": set}
_ARRAY_32, _BINARY_32 = b"\xdd", b"\xc6"


def parts(value: object) -> list[bytes | memoryview]:
    """A checksum and then the body, in pieces. Arrays are not copied, so write them before they change."""
    return _checked(_body(value))


def _body(value: object) -> list[bytes | memoryview]:
    cells: list[memoryview] = []
    head = msgspec.msgpack.encode("parts") + msgspec.msgpack.encode(_pack(value, cells), enc_hook=_plain)
    body: list[bytes | memoryview] = [_ARRAY_32 + (2 + len(cells)).to_bytes(4) + head]
    for own in cells:
        body += [_BINARY_32 + len(own).to_bytes(4), own]
    return body


def _checked(body: list[bytes | memoryview]) -> list[bytes | memoryview]:
    return [reduce(lambda check, part: zlib.crc32(part, check), body, 0).to_bytes(4), *body]


def dump(value: object) -> bytes:
    return b"".join(parts(value))


def dump_small(value: object) -> bytes:
    """Slower, and for a peer group about a third of the size."""
    body = blocks.compress(b"".join(_body(value)))
    return b"".join(_checked([msgspec.msgpack.encode(["zstd", body])]))


def is_whole(blob: bytes) -> bool:
    return zlib.crc32(memoryview(blob)[4:]).to_bytes(4) == blob[:4]


def load(blob: bytes, blank: object = None) -> Any:
    """`blank` is a new object of the saved kind, to be filled. Raises ValueError for damage."""
    if not is_whole(blob):
        raise ValueError("wrong checksum")
    try:
        return _build(_read(blob), blank, None)
    except (LookupError, TypeError, AttributeError, cramjam.DecompressionError) as error:
        raise ValueError(f"unreadable state: {error!r}") from error


def _read(blob: bytes) -> Any:
    body = msgspec.msgpack.decode(memoryview(blob)[4:])
    if body[0] == "zstd":
        body = msgspec.msgpack.decode(cramjam.zstd.decompress(body[1]))
    packed, *cells = body[1:] if body[0] == "parts" else [body]
    return _unpack(packed, cells)


def _plain(value: Any) -> Any:
    """A batch's names may be NumPy's strings."""
    return value.item()


def _is_plain(items: Any) -> bool:
    return set(map(type, items)) <= {str, int, float, bool}


def _pack(value: Any, cells: list[memoryview]) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float | bytes):
        return value
    if isinstance(value, np.ndarray) and value.dtype == READING and value.ndim == 1 and len(value):
        cells.append(readings.pack(value))
        return ["readings", len(cells) - 1, len(value)]
    if isinstance(value, np.ndarray):
        by_column = value.flags.f_contiguous and not value.flags.c_contiguous
        array = value.T if by_column else value
        cells.append(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        dtype = array.dtype.descr if array.dtype.names else array.dtype.str
        return ["columns" if by_column else "array", dtype, array.shape, len(cells) - 1]
    if isinstance(value, Names):
        return ["names", list(value)]
    if isinstance(value, dict):
        return ["dict", _pack(list(value), cells), _pack(list(value.values()), cells)]
    if type(value) in (list, tuple, set):
        items = sorted(value) if isinstance(value, set) else value
        plain = type(value) is list and _is_plain(items)
        return ["plain", items] if plain else [type(value).__name__, [_pack(item, cells) for item in items]]
    if isinstance(value, RemoteRecord):
        cells.append(value.dumped())
        return ["dumped", len(cells) - 1]
    record = BY_CLASS[type(value)]
    if isinstance(value, Batch):
        # Each request gives one, and all but its readings is text, which need not be looked through.
        texts = {name: ["plain", getattr(value, own)] for name, own in record.fields.items()}
        return [record.tag, texts | {"readings": _pack(value.readings, cells)}, record.version]
    fields = {name: _pack(getattr(value, own), cells) for name, own in record.fields.items()}
    return [record.tag, fields, record.version]


def _unpack(packed: Any, cells: list[bytes]) -> Any:
    """To plain containers and arrays, with each record as a `Saved`. In format 1, an array holds its own cells."""
    if not isinstance(packed, list):
        return packed
    tag, body = packed[:2]
    if tag == "plain":
        return body
    if tag in ("array", "columns"):
        dtype = np.dtype(body if isinstance(body, str) else [tuple(field) for field in body])
        own = cells[packed[3]] if isinstance(packed[3], int) else packed[3]
        array = np.frombuffer(own, dtype).reshape(packed[2]).copy()
        return array.T if tag == "columns" else array
    if tag == "readings":
        return readings.unpack(cells[body], packed[2])
    if tag == "dumped":
        return _read(cells[body])
    if tag == "names":
        return Names({name: index for index, name in enumerate(body)})
    if tag == "dict":
        return dict(zip(_unpack(body, cells), _unpack(packed[2], cells), strict=True))
    if tag in _SEQUENCES:
        return _SEQUENCES[tag](_unpack(item, cells) for item in body)
    fields = {name: _unpack(item, cells) for name, item in body.items()}
    return Saved(tag, packed[2] if len(packed) > 2 else 1, fields)


def _build(saved: Any, blank: Any, owner: Any) -> Any:
    if type(saved) is dict:
        made = blank if isinstance(blank, dict) else {}
        return made | {key: _build(item, made.get(key), owner) for key, item in saved.items()}
    if type(saved) in (list, tuple) and not _is_plain(saved):
        return type(saved)(_build(item, None, owner) for item in saved)
    if not isinstance(saved, Saved):
        return saved
    record = declared.RECORDS[saved.tag]
    fields = upgrades.upgraded(saved, record.version)
    known = {own: fields[name] for name, own in record.fields.items() if name in fields}
    if issubclass(record.cls, msgspec.Struct) or is_dataclass(record.cls):
        return record.cls(**{own: _build(item, None, owner) for own, item in known.items()})
    target = blank if record.make is None or isinstance(blank, record.cls) else record.make(fields, owner)
    if not isinstance(target, record.cls):
        raise TypeError(f"a {saved.tag} does not belong here")
    for own, item in known.items():
        setattr(target, own, _build(item, getattr(target, own), target))
    return target
