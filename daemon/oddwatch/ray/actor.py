"""Some of a stream's peer groups, and the calls that reach them. It runs as an actor, or stands in for one."""

import os
import pickle
import socket
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from oddwatch import __version__
from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.peers.group import GroupScores, GroupStep, PeerGroup
from oddwatch.jit.precompile import precompile
from oddwatch.jit.workloads import Use
from oddwatch.model.finding import Finding
from oddwatch.store.codec import messagepack
from oddwatch.store.codec.blocks import fragments_of
from oddwatch_scoring.arrays import Ints

Packed = NDArray[np.uint8]
"""Ray hands an array over without copying it, and it does copy bytes."""


class ShardCall(NamedTuple):
    method: str
    """One of `PeerGroup`'s, or `load` or `save`."""
    packed: Packed
    tables: Sequence[Packed] = ()
    """The cells of the arrays in it, where those are kept apart so as not to be copied."""

    @classmethod
    def around(cls, method: str, *arguments: object) -> Self:
        """Its arrays must never change."""
        packed, *tables = pack_apart(arguments)
        return cls(method, packed, tables)

    @property
    def size(self) -> int:
        return len(self.packed) + sum(map(len, self.tables))


class ShardReply(NamedTuple):
    results: dict[int, list[Packed]]
    """By group: what its last call gave, if that was `score` (as `pack_apart` gives it) or `save`."""
    seconds: float
    """Of the processor, since the shard began."""


class ShardError(Exception):
    """An error from afar, as it would be shown here. Not every error survives pickling."""

    def __repr__(self) -> str:
        return str(self)


def require_version(version: str) -> None:
    if version != __version__:
        raise ShardError(f"{socket.gethostname()} has Oddwatch {__version__}, and not {version}")


def pack(value: object) -> Packed:
    return np.frombuffer(pickle.dumps(value, pickle.HIGHEST_PROTOCOL), np.uint8)


def pack_apart(value: object) -> list[Packed]:
    """The value without its arrays' cells, and then those, which are not copied."""
    tables: list[pickle.PickleBuffer] = []
    packed = pickle.dumps(value, pickle.HIGHEST_PROTOCOL, buffer_callback=tables.append)
    return [np.frombuffer(packed, np.uint8), *(np.frombuffer(own.raw(), np.uint8) for own in tables)]


def unpack(packed: Packed, tables: Sequence[Packed] = ()) -> Any:
    """Its arrays are its own, and can be written to: the kernels are compiled for no others."""
    return pickle.loads(packed.data, buffers=[own.copy() for own in tables])


class Shard:
    def __init__(self) -> None:
        self._life: int | None = None
        self._groups: dict[int, PeerGroup] = {}

    def begin(self, life: int, stream: FleetStream, frames: bool) -> None:
        self._life, self._stream, self._frames, self._groups = life, stream, frames, {}
        self._began = time.process_time()

    def prepare(self, life: int, stream: FleetStream, frames: bool, version: str) -> str:
        """For a process of its own. Returns where that is."""
        require_version(version)
        precompile(stream, use=Use(frames=frames))
        self.begin(life, stream, frames)
        return f"{socket.gethostname()}, process {os.getpid()}"

    def run(self, life: int, calls: Mapping[int, Sequence[ShardCall]]) -> ShardReply:
        """A group that is not named is dropped."""
        if life != self._life:
            raise ShardError("the actor was started again, and has lost its groups")
        self._groups = {number: group for number, group in self._groups.items() if number in calls}
        results = {}
        for number, own in calls.items():
            given = [self._answer(number, call) for call in own]
            if given and given[-1] is not None:
                results[number] = given[-1]
        return ShardReply(results, time.process_time() - self._began)

    def _answer(self, number: int, call: ShardCall) -> list[Packed] | None:
        if call.method == "load":
            self._groups[number] = messagepack.load(
                call.packed.tobytes(), PeerGroup("", self._stream, frames=self._frames)
            )
        elif call.method == "save":
            return [np.frombuffer(messagepack.dump_small(self._groups[number]), np.uint8)]
        elif call.method == "score":
            return pack_apart(_scored(self._groups[number], *unpack(call.packed, call.tables)))
        else:
            getattr(self._groups[number], call.method)(*unpack(call.packed))
        return None


def _scored(
    group: PeerGroup, step: GroupStep, sensors: Packed, rows: Ints | None, watched: list[Finding]
) -> GroupScores | ShardError:
    """`rows` are the group's in the stream's frame, if that is to be stored."""
    try:
        scores = group.score(replace(step, sensors=unpack(sensors)))
        if scores.portrait and scores.expected is not None:
            # A row at a time, which is how the daemon puts them into the frame.
            cells = np.array([step.values, scores.portrait.z, scores.expected], np.float32, order="C")
            scores.portrait, scores.expected = replace(scores.portrait, z=cells[1]), cells[2]
            scores.fragments = None if rows is None else fragments_of(cells.copy(), rows)
        errors: dict[str, Exception] = {scorer: ShardError(repr(error)) for scorer, error in scores.errors.items()}
        return replace(scores, verdicts=[verdict.settled(watched) for verdict in scores.verdicts], errors=errors)
    except MemoryError:
        raise
    except Exception as error:
        return ShardError(repr(error))
