"""A frame as clients receive it, encoded once however many ask."""

import threading
from typing import Any

import msgspec
import numpy as np

from oddwatch.model.frame import Frame
from oddwatch_scoring.arrays import Floats


class EncodedFrame:
    def __init__(self, stream: str, frame: Frame) -> None:
        self.stream = stream
        self.frame = frame
        self._encoded: dict[bool, bytes] = {}
        self._lock = threading.Lock()

    @property
    def size(self) -> int:
        return 4 * len(Frame.ARRAYS) * self.frame.values.size + 4096

    def encode(self, *, binary: bool) -> bytes:
        with self._lock:
            if binary not in self._encoded:
                self._encoded[binary] = self._binary() if binary else self._json()
            return self._encoded[binary]

    def _head(self) -> dict[str, Any]:
        return {"type": "frame", "stream": self.stream} | self.frame.summary() | self.frame.roster()

    def _json(self) -> bytes:
        arrays = {
            "values": significant(self.frame.values, 7).tolist(),
            "expected": significant(self.frame.expected, 4).tolist(),
        }
        return msgspec.json.encode(self._head() | arrays | {"z": self.frame.z.astype(float).round(2).tolist()})

    def _binary(self) -> bytes:
        """The head's length as a little-endian uint32, the head as JSON, then the arrays as float32."""
        head = msgspec.json.encode(self._head() | {"arrays": Frame.ARRAYS})
        head += b" " * (-len(head) % 4)
        arrays = (np.ascontiguousarray(getattr(self.frame, name), "<f4").reshape(-1).data for name in Frame.ARRAYS)
        return b"".join([len(head).to_bytes(4, "little"), head, *arrays])


def significant(array: Any, digits: int) -> Floats:
    """Round, since a float32 written as a float64 grows a tail of noise."""
    values = array.astype(float)
    scale = 10.0 ** np.clip(digits - 1 - np.floor(np.log10(np.fmax(np.abs(values), 1e-9))), 0, 15)
    rounded: Floats = np.rint(values * scale) / scale
    return rounded
