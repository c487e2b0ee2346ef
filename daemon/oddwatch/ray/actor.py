"""`Shard` holds and scores some of a stream's peer groups, as a Ray actor or as a fallback inside the daemon.

This module also defines the calls and replies that pass between the daemon and a shard, and how they are serialised.
"""

import os
import pickle
import socket
import time
import traceback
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
"""Serialised values travel as arrays, because Ray hands an array over without copying it but does copy bytes."""


class ShardCall(NamedTuple):
    """A `ShardCall` is one call on a peer group, with its arguments serialised."""

    method: str
    """This names a method of `PeerGroup`, or is `load` or `save`."""
    packed: Packed
    tables: Sequence[Packed] = ()
    """These are the buffers of the arguments' arrays, if they are kept apart to avoid a copy."""

    @classmethod
    def without_copying(cls, method: str, *arguments: object) -> Self:
        """Return a call that refers to the arguments' arrays without copying them, so they must never change."""
        packed, *tables = pack_apart(arguments)
        return cls(method, packed, tables)

    @property
    def size(self) -> int:
        """Return the size of the arguments in bytes."""
        return len(self.packed) + sum(map(len, self.tables))


class ShardReply(NamedTuple):
    """A `ShardReply` is a shard's answer to the calls on all of its groups."""

    results: dict[int, list[Packed]]
    """This has the result of each group whose last call was `score` (as `pack_apart` gives it) or `save`."""
    seconds: float
    """The shard has used this much processor time since `begin`."""


class ShardError(Exception):
    """A `ShardError` is the text of an error in a shard or its actor, since not every error survives pickling."""

    @classmethod
    def of(cls, error: Exception) -> Self:
        """Return an error with the same repr, and with the original's traceback as a note that the log will show."""
        copy = cls(repr(error))
        copy.add_note("".join(traceback.format_exception(error)).rstrip())
        return copy

    def __repr__(self) -> str:
        return str(self)


def require_version(version: str) -> None:
    """Raise ShardError unless this machine has the same version of Oddwatch as the daemon."""
    if version != __version__:
        raise ShardError(f"{socket.gethostname()} has Oddwatch {__version__}, and not {version}")


def pack(value: object) -> Packed:
    """Pickle a value into an array of bytes."""
    return np.frombuffer(pickle.dumps(value, pickle.HIGHEST_PROTOCOL), np.uint8)


def pack_apart(value: object) -> list[Packed]:
    """Return the value pickled without its arrays' buffers, followed by those buffers, which are not copied."""
    tables: list[pickle.PickleBuffer] = []
    packed = pickle.dumps(value, pickle.HIGHEST_PROTOCOL, buffer_callback=tables.append)
    return [np.frombuffer(packed, np.uint8), *(np.frombuffer(table.raw(), np.uint8) for table in tables)]


def unpack(packed: Packed, tables: Sequence[Packed] = ()) -> Any:
    """Return the value with writable copies of its arrays, since the kernels are not compiled for read-only ones."""
    return pickle.loads(packed.data, buffers=[table.copy() for table in tables])


class Shard:
    """A `Shard` starts each generation without groups, and the daemon loads them from their checkpoints."""

    def __init__(self) -> None:
        self._generation: int | None = None
        self._groups: dict[int, PeerGroup] = {}

    def begin(self, generation: int, stream: FleetStream, frames: bool) -> None:
        """Start a new generation, with no groups."""
        self._generation, self._stream, self._frames = generation, stream, frames
        self._groups = {}
        self._began = time.process_time()

    def prepare(self, generation: int, stream: FleetStream, frames: bool, version: str) -> str:
        """Check the version, load the kernels and `begin`, in an actor's process. Return its host and process id."""
        require_version(version)
        precompile(stream, use=Use(frames=frames))
        self.begin(generation, stream, frames)
        return f"{socket.gethostname()}, process {os.getpid()}"

    def run(self, generation: int, calls: Mapping[int, Sequence[ShardCall]]) -> ShardReply:
        """Make the calls of each group, by its number, in order. Drop the groups that are not named."""
        if generation != self._generation:
            raise ShardError("the actor was started again, and has lost its groups")
        self._groups = {number: group for number, group in self._groups.items() if number in calls}
        results = {}
        for number, group_calls in calls.items():
            answers = [self._answer(number, call) for call in group_calls]
            if answers and answers[-1] is not None:
                results[number] = answers[-1]
        return ShardReply(results, time.process_time() - self._began)

    def _answer(self, number: int, call: ShardCall) -> list[Packed] | None:
        if call.method == "load":
            self._groups[number] = messagepack.load(
                call.packed.tobytes(), PeerGroup("", self._stream, frames=self._frames)
            )
        elif call.method == "save":
            return [np.frombuffer(messagepack.dump_small(self._groups[number]), np.uint8)]
        elif call.method == "score":
            return pack_apart(_score_group(self._groups[number], *unpack(call.packed, call.tables)))
        else:
            getattr(self._groups[number], call.method)(*unpack(call.packed))
        return None


def _score_group(
    group: PeerGroup, step: GroupStep, sensors: Packed, rows: Ints | None, watched: list[Finding]
) -> GroupScores | ShardError:
    """Score a group, and return its scores or its error in a form that can be pickled.

    If the frame is to be stored, `rows` are the group's rows in it, and the shard compresses them for history.
    """
    try:
        scores = group.score(replace(step, sensors=unpack(sensors)))
        if scores.summary and scores.expected is not None:
            # The cells are laid out by row, which is how the daemon copies them into the frame.
            cells = np.array([step.values, scores.summary.z, scores.expected], np.float32, order="C")
            scores.summary, scores.expected = replace(scores.summary, z=cells[1]), cells[2]
            scores.fragments = None if rows is None else fragments_of(cells.copy(), rows)
        errors: dict[str, Exception] = {scorer: ShardError.of(error) for scorer, error in scores.errors.items()}
        return replace(scores, results=[result.picklable(watched) for result in scores.results], errors=errors)
    except MemoryError:
        raise
    except Exception as error:
        return ShardError.of(error)
