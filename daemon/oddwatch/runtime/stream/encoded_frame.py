"""`EncodedFrame` turns a frame into the JSON or binary message that clients receive, once however many ask."""

import threading
from typing import Any

import msgspec
import numpy as np

from oddwatch.model.frame import Frame
from oddwatch_scoring.arrays import Floats

_HEAD_BYTES = 4096
"""A frame's size includes this allowance for all but its arrays."""
_FLOAT32_DIGITS = 7
_VALUE_DIGITS, _EXPECTED_DIGITS = 7, 4
"""JSON has this many significant digits: all that a float32 holds for a reading, and fewer for an expectation."""


class EncodedFrame:
    """An `EncodedFrame` keeps each encoding of its frame once it is made, and may be used from any thread."""

    def __init__(self, stream: str, frame: Frame) -> None:
        self.stream = stream
        self.frame = frame
        self._encoded: dict[bool, bytes] = {}
        self._lock = threading.Lock()

    @property
    def size(self) -> int:
        """Estimate the bytes of the binary message, without encoding it."""
        return 4 * len(Frame.ARRAYS) * self.frame.values.size + _HEAD_BYTES

    def encode(self, *, binary: bool) -> bytes:
        """Return the frame as JSON, or in the binary form, which has the arrays as float32."""
        with self._lock:
            if binary not in self._encoded:
                self._encoded[binary] = self._binary() if binary else self._json()
            return self._encoded[binary]

    def _head(self) -> dict[str, Any]:
        return {"type": "frame", "stream": self.stream} | self.frame.summary() | self.frame.axes()

    def _json(self) -> bytes:
        arrays = {
            "values": significant(self.frame.values, _VALUE_DIGITS).tolist(),
            "expected": significant(self.frame.expected, _EXPECTED_DIGITS).tolist(),
        }
        return msgspec.json.encode(self._head() | arrays | {"z": self.frame.z.astype(float).round(2).tolist()})

    def _binary(self) -> bytes:
        """Return the head's length as a little-endian uint32, the head as JSON, and then the arrays as float32."""
        head = msgspec.json.encode(self._head() | {"arrays": Frame.ARRAYS})
        head += b" " * (-len(head) % 4)
        arrays = (np.ascontiguousarray(getattr(self.frame, name), "<f4").reshape(-1).data for name in Frame.ARRAYS)
        return b"".join([len(head).to_bytes(4, "little"), head, *arrays])


def significant(array: Any, digits: int) -> Floats:
    """Round to so many significant digits, since a float32 that is written as a float64 grows a tail of noise."""
    values = array.astype(float)
    scale = 10.0 ** np.clip(digits - 1 - np.floor(np.log10(np.fmax(np.abs(values), 1e-9))), 0, 15)
    rounded: Floats = np.rint(values * scale) / scale
    return rounded


def as_scored(stored: Any) -> Floats:
    """Return the readings that the stream scored, from the float32 that a frame stores."""
    return significant(stored, _FLOAT32_DIGITS)
