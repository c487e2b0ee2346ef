"""Engine state and inputs as MessagePack, by the records that their classes declare. No other class can be made.

Every container is a list that starts with its tag, and a record is `[tag, fields, version]`.
"""

import zlib
from dataclasses import is_dataclass
from typing import Any

import msgspec
import numpy as np

from oddwatch.store import declared, upgrades
from oddwatch.store.upgrades import Saved
from oddwatch.terms.stored import BY_CLASS
from oddwatch_collectors.batch import Names

_SEQUENCES = {"list": list, "tuple": tuple, "set": set}


def dump(value: object) -> bytearray:
    """A checksum and then the body. A large fleet's state is copied once, and no more."""
    blob = bytearray(4)
    msgspec.msgpack.Encoder().encode_into(_pack(value), blob, 4)
    blob[:4] = zlib.crc32(memoryview(blob)[4:]).to_bytes(4)
    return blob


def load(blob: bytes | bytearray, blank: object = None) -> Any:
    """`blank` is a new object of the saved kind, to be filled. Raises ValueError for damage."""
    if zlib.crc32(memoryview(blob)[4:]).to_bytes(4) != blob[:4]:
        raise ValueError("wrong checksum")
    try:
        return _build(_unpack(msgspec.msgpack.decode(memoryview(blob)[4:])), blank, None)
    except (LookupError, TypeError, AttributeError) as error:
        raise ValueError(f"unreadable state: {error!r}") from error


def _is_plain(items: Any) -> bool:
    return set(map(type, items)) <= {str, int, float, bool}


def _bytes(array: Any) -> memoryview:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def _pack(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float | bytes):
        return value
    if isinstance(value, np.ndarray):
        dtype = value.dtype.descr if value.dtype.names else value.dtype.str
        if value.flags.f_contiguous and not value.flags.c_contiguous:
            return ["columns", dtype, value.shape[::-1], _bytes(value.T)]
        return ["array", dtype, value.shape, _bytes(value)]
    if isinstance(value, Names):
        return ["names", list(value)]
    if isinstance(value, dict):
        return ["dict", _pack(list(value)), _pack(list(value.values()))]
    if type(value) in (list, tuple, set):
        items = sorted(value) if isinstance(value, set) else value
        plain = type(value) is list and _is_plain(items)
        return ["plain", items] if plain else [type(value).__name__, [*map(_pack, items)]]
    record = BY_CLASS[type(value)]
    return [record.tag, {name: _pack(getattr(value, own)) for name, own in record.fields.items()}, record.version]


def _unpack(packed: Any) -> Any:
    """To plain containers and arrays, with each record as a `Saved`."""
    if not isinstance(packed, list):
        return packed
    tag, body = packed[:2]
    if tag == "plain":
        return body
    if tag in ("array", "columns"):
        dtype = np.dtype(body if isinstance(body, str) else [tuple(field) for field in body])
        array = np.frombuffer(packed[3], dtype).reshape(packed[2]).copy()
        return array.T if tag == "columns" else array
    if tag == "names":
        return Names({name: index for index, name in enumerate(body)})
    if tag == "dict":
        return dict(zip(_unpack(body), _unpack(packed[2]), strict=True))
    if tag in _SEQUENCES:
        return _SEQUENCES[tag](map(_unpack, body))
    return Saved(tag, packed[2] if len(packed) > 2 else 1, {name: _unpack(item) for name, item in body.items()})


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
