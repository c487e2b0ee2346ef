"""`ShardPool` spreads a stream's peer groups over Ray's actors, and scores them in the daemon while an actor is down.

Every group can be rebuilt from its checkpoint and the calls since, so the loss of an actor changes no result.
"""

import logging
import pickle
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.peers.group import GroupScores, GroupStep, PeerGroup
from oddwatch.model.finding import Finding
from oddwatch.ray.actor import Packed, Shard, ShardCall, ShardError, ShardReply, pack
from oddwatch.ray.remote_group import RemoteGroup
from oddwatch.store.codec import messagepack
from oddwatch_scoring.arrays import Ints

log = logging.getLogger("oddwatch.shards")

# These limits are judgements. Lower ones recover sooner from a lost actor, with more false alarms and checkpoints.
_REPLY_TIMEOUT_S = 15
_SLOWEST_REPLY_RATIO = 4
"""An actor is given up after the timeout plus this many times its slowest answer. Ray may take longer to notice."""
_MAX_REPLAY_S = 8
"""A shard is checkpointed once the calls since its last checkpoint have taken this long."""
_MAX_CALLS_BYTES = 64 << 20
_CALLS_TO_CHECKPOINT_RATIO = 6
"""A shard is also checkpointed once those calls exceed `_MAX_CALLS_BYTES`, and this many times its checkpoints."""
_START_TIMEOUT_S = 120
"""An actor may take this long to start, since on a new node it first compiles the kernels."""
_SAVE = ShardCall("save", pack(()))

_Results = dict[int, list[Packed]]


class Actor(Protocol):
    """An `Actor` is a `Shard` in another process."""

    where: str
    """This names the actor's host and process, and is empty while the actor is down."""
    problem: str
    """This says why the actor is down, if that is known."""

    def generation(self) -> int | None:
        """Return a number that changes whenever the actor has lost its groups, or None while it is down. Never wait."""

    def ask(self, calls: Mapping[int, Sequence[ShardCall]]) -> Callable[[float], ShardReply]:
        """Send calls, and return a function that waits so many seconds for the reply.

        If that function raises ShardError, the generation has ended.
        """

    def close(self) -> None:
        """End the actor's process."""


class ShardSlot:
    """A `ShardSlot` sends one shard's calls to its actor, or to a local fallback while the actor is down."""

    def __init__(self, title: str, actor: Actor, stream: FleetStream, frames: bool) -> None:
        self.title, self.actor, self._stream, self._frames = title, actor, stream, frames
        self.groups: list[RemoteGroup] = []
        self.local_fallback: Shard | None = None
        self.unsaved_seconds = self.seconds = 0.0
        self.sent = self.received = self.losses = 0
        self._generation: int | None = None
        self._slowest = self._generation_seconds = 0.0

    @property
    def nodes(self) -> int:
        return sum(len(group.entities) for group in self.groups)

    @property
    def is_checkpoint_due(self) -> bool:
        """Return whether rebuilding the groups from their calls would take too long, or the calls are too large."""
        saved = sum(group.calls[0].size for group in self.groups)
        since = sum(call.size for group in self.groups for call in group.calls[1:])
        return self.unsaved_seconds > _MAX_REPLAY_S or since > max(_MAX_CALLS_BYTES, _CALLS_TO_CHECKPOINT_RATIO * saved)

    def ask(self, *last: ShardCall) -> Callable[[], _Results]:
        """Send each group its unsent calls and then `last`, and return a function that waits for the results."""
        self._switch_to(self.actor.generation())
        calls = self._calls(last)
        began = time.monotonic()
        if self.local_fallback is not None:
            return partial(self._run_locally, last)
        self.sent += sum(call.size for group_calls in calls.values() for call in group_calls)
        return partial(self._wait, self.actor.ask(calls), began, last)

    def _calls(self, last: Sequence[ShardCall]) -> dict[int, list[ShardCall]]:
        return {group.number: [*group.calls[group.sent :], *last] for group in self.groups}

    def _wait(self, reply_within: Callable[[float], ShardReply], began: float, last: Sequence[ShardCall]) -> _Results:
        try:
            reply = reply_within(began + _REPLY_TIMEOUT_S + _SLOWEST_REPLY_RATIO * self._slowest - time.monotonic())
        except ShardError:
            self.losses += 1
            self._slowest = max(self._slowest, (time.monotonic() - began) / _SLOWEST_REPLY_RATIO)
            self._switch_to(None)
            return self._run_locally(last)
        self._slowest = max(self._slowest, time.monotonic() - began)
        spent = reply.seconds - self._generation_seconds
        self._generation_seconds = reply.seconds
        self.seconds += spent
        self.received += sum(len(part) for result in reply.results.values() for part in result)
        return self._answered(reply, spent)

    def _run_locally(self, last: Sequence[ShardCall]) -> _Results:
        assert self.local_fallback is not None
        began = time.monotonic()
        return self._answered(self.local_fallback.run(0, self._calls(last)), time.monotonic() - began)

    def _answered(self, reply: ShardReply, seconds: float) -> _Results:
        self.unsaved_seconds += seconds
        for group in self.groups:
            group.sent = len(group.calls)
        return reply.results

    def _switch_to(self, generation: int | None) -> None:
        """Change to this generation of the actor, or with None to a fallback. After a change, all is sent again."""
        if generation == self._generation and (generation is not None or self.local_fallback is not None):
            return
        if generation is None:
            log.warning("%s is scored in this process until Ray has it again: %s", self.title, self.actor.problem)
            self.local_fallback = Shard()
            self.local_fallback.begin(0, self._stream, self._frames)
        else:
            log.info("%s is scored on %s", self.title, self.actor.where)
            self.local_fallback = None
        self._generation = generation
        self._generation_seconds = self.unsaved_seconds = 0.0
        for group in self.groups:
            group.sent = 0


class ShardPool:
    """`ShardPool` is a `GroupExecutor`. One thread uses it, and any other may call `status`."""

    def __init__(self, stream: FleetStream, actors: Sequence[Actor], *, frames: bool, stored: bool) -> None:
        """`stored` says whether the frames go into history, in which case the shards compress their rows."""
        self._stored = stored
        self._slots = [
            ShardSlot(f"{stream.name}: shard {number}", actor, stream, frames) for number, actor in enumerate(actors, 1)
        ]

    def adopt(self, group: PeerGroup) -> RemoteGroup:
        """Return a handle that will load the group into a shard."""
        checkpoint = np.frombuffer(messagepack.dump(group), np.uint8)
        return RemoteGroup(group.name, group.entities.names, [ShardCall("load", checkpoint)], self._save_all)

    def copy(self, group: RemoteGroup) -> RemoteGroup:
        """Return the handle of a new group that starts with the same state."""
        return RemoteGroup(group.name, group.entities.names, group.calls.copy(), self._save_all)

    def keep(self, groups: list[RemoteGroup]) -> None:
        """Keep only these groups. Known groups stay in place, and a new one joins the shard with the fewest nodes."""
        new = {group.number: group for group in groups}
        for slot in self._slots:
            slot.groups = [group for group in slot.groups if new.pop(group.number, None)]
        for group in sorted(new.values(), key=lambda group: -len(group.entities)):
            min(self._slots, key=lambda slot: slot.nodes).groups.append(group)

    def score(
        self, step: GroupStep, work: list[tuple[RemoteGroup, Ints]], watched: list[Finding]
    ) -> list[Callable[[], GroupScores]]:
        """Score each group on its rows of the step. Return a function for each, which gives its scores or raises."""
        if not work:
            return []
        self._save([slot for slot in self._slots if slot.is_checkpoint_due])
        steps = replace(step, sensors=[]).split([rows for _, rows in work])
        sensors = pack(step.sensors)
        for (group, rows), group_step in zip(work, steps, strict=True):
            findings = [finding for finding in watched if not finding.entities or finding.subject in group.entities]
            group.calls.append(
                ShardCall.without_copying("score", group_step, sensors, rows if self._stored else None, findings)
            )
        results = self._ask(self._slots)
        return [partial(_scores, results[group.number]) for group, _ in work]

    def wait(self, seconds: float = _START_TIMEOUT_S) -> str:
        """Wait until all actors have started, one has failed, or time is up. Return the problem, if there is one."""
        deadline = time.monotonic() + seconds
        while True:
            down = [slot.actor for slot in self._slots if slot.actor.generation() is None]
            if not down:
                return ""
            if problems := [actor.problem for actor in down if actor.problem]:
                return problems[0]
            if time.monotonic() > deadline:
                return f"Ray has not started the actors in {seconds:g} s"
            time.sleep(0.1)

    def poll_actors(self) -> None:
        """Start missing actors and notice those that are ready, so that this also happens while no step comes."""
        for slot in self._slots:
            slot.actor.generation()

    def status(self) -> list[dict[str, Any]]:
        """Return a record for each shard, as the API serves it."""
        return [
            {
                "up": bool(slot.actor.where),
                "where": slot.actor.where or "the daemon",
                "detail": slot.actor.problem,
                "groups": [group.name for group in slot.groups],
                "nodes": slot.nodes,
                "cpu_seconds": round(slot.seconds, 3),
                "sent_bytes": slot.sent,
                "received_bytes": slot.received,
                "losses": slot.losses,
            }
            for slot in self._slots
        ]

    def close(self) -> None:
        """End every actor."""
        for slot in self._slots:
            slot.actor.close()

    def _ask(self, slots: list[ShardSlot], *last: ShardCall) -> _Results:
        replies = [slot.ask(*last) for slot in slots if slot.groups]
        return {number: result for reply in replies for number, result in reply().items()}

    def _save_all(self) -> None:
        self._save(self._slots)

    def _save(self, slots: list[ShardSlot]) -> None:
        checkpoints = self._ask(slots, _SAVE)
        for slot in slots:
            slot.unsaved_seconds = 0.0
            for group in slot.groups:
                # Ray's own copy would pin room in its object store.
                group.restart_from(checkpoints[group.number][0].copy())


def fallback_warnings(status: list[dict[str, Any]]) -> list[str]:
    """Return one warning if a pool's status has shards that the daemon scores itself, and otherwise none."""
    down = [shard for shard in status if not shard["up"]]
    if not down:
        return []
    detail = down[0]["detail"] or "Ray is starting its actor"
    return [f"The daemon scores {len(down)} of {len(status)} shards itself: {detail}."]


def _scores(result: list[Packed]) -> GroupScores:
    """Unpickle a group's scores, or raise its error. The arrays stay in Ray's store, so copy them and keep none."""
    scores: GroupScores | ShardError = pickle.loads(result[0].data, buffers=result[1:])
    if isinstance(scores, ShardError):
        raise scores
    return scores
