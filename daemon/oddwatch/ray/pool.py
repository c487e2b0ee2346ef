"""Deal a stream's peer groups to shards, and see that each call is answered, whatever becomes of an actor."""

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

_PATIENCE_SECONDS, _SLOWER = 15, 4
"""An actor is given up after so long, and so many times its slowest answer. Ray may take longer to miss a node."""
_REPLAY_SECONDS, _JOURNAL_BYTES, _LARGER = 8, 64 << 20, 6
"""A shard is saved once its journal has taken so long, or is larger than this and so many times its checkpoints."""
_START_SECONDS = 120
"""On a node that has never run one, an actor first compiles the kernels."""
_SAVE = ShardCall("save", pack(()))

_Results = dict[int, list[Packed]]


class Actor(Protocol):
    """A `Shard` in another process."""

    where: str
    problem: str

    def life(self) -> int | None:
        """None while it cannot be asked. In each life it starts with no groups. This never waits."""

    def ask(self, calls: Mapping[int, Sequence[ShardCall]]) -> Callable[[float], ShardReply]:
        """Gives a function that waits so many seconds for the reply. If that raises ShardError, the life has ended."""

    def close(self) -> None: ...


class ShardSlot:
    """One shard's place: filled by its actor, or while that is away by a stand-in in this process."""

    def __init__(self, title: str, actor: Actor, stream: FleetStream, frames: bool) -> None:
        self.title, self.actor, self._stream, self._frames = title, actor, stream, frames
        self.groups: list[RemoteGroup] = []
        self.stand_in: Shard | None = None
        self.unsaved_seconds = self.seconds = 0.0
        self.sent = self.received = self.losses = 0
        self._life: int | None = None
        self._slowest = self._seconds_in_life = 0.0

    @property
    def nodes(self) -> int:
        return sum(len(group.entities) for group in self.groups)

    @property
    def is_due(self) -> bool:
        saved = sum(group.journal[0].size for group in self.groups)
        since = sum(call.size for group in self.groups for call in group.journal[1:])
        return self.unsaved_seconds > _REPLAY_SECONDS or since > max(_JOURNAL_BYTES, _LARGER * saved)

    def ask(self, *last: ShardCall) -> Callable[[], _Results]:
        """Send each group what it has not had, and then `last`. Gives a function that waits for the results."""
        self._fill(self.actor.life())
        calls, began = self._calls(last), time.monotonic()
        if self.stand_in is not None:
            return partial(self._stand_in, last)
        self.sent += sum(call.size for own in calls.values() for call in own)
        return partial(self._wait, self.actor.ask(calls), began, last)

    def _calls(self, last: Sequence[ShardCall]) -> dict[int, list[ShardCall]]:
        return {group.number: [*group.journal[group.sent :], *last] for group in self.groups}

    def _wait(self, reply_within: Callable[[float], ShardReply], began: float, last: Sequence[ShardCall]) -> _Results:
        try:
            reply = reply_within(began + _PATIENCE_SECONDS + _SLOWER * self._slowest - time.monotonic())
        except ShardError:
            self.losses += 1
            self._slowest = max(self._slowest, (time.monotonic() - began) / _SLOWER)
            self._fill(None)
            return self._stand_in(last)
        self._slowest = max(self._slowest, time.monotonic() - began)
        spent, self._seconds_in_life = reply.seconds - self._seconds_in_life, reply.seconds
        self.seconds += spent
        self.received += sum(len(part) for result in reply.results.values() for part in result)
        return self._answered(reply, spent)

    def _stand_in(self, last: Sequence[ShardCall]) -> _Results:
        assert self.stand_in is not None
        began = time.monotonic()
        return self._answered(self.stand_in.run(0, self._calls(last)), time.monotonic() - began)

    def _answered(self, reply: ShardReply, seconds: float) -> _Results:
        self.unsaved_seconds += seconds
        for group in self.groups:
            group.sent = len(group.journal)
        return reply.results

    def _fill(self, life: int | None) -> None:
        if life == self._life and (life is not None or self.stand_in is not None):
            return
        if life is None:
            log.warning("%s is scored in this process until Ray has it again: %s", self.title, self.actor.problem)
            self.stand_in = Shard()
            self.stand_in.begin(0, self._stream, self._frames)
        else:
            log.info("%s is scored on %s", self.title, self.actor.where)
            self.stand_in = None
        self._life, self._seconds_in_life, self.unsaved_seconds = life, 0.0, 0.0
        for group in self.groups:
            group.sent = 0


class ShardPool:
    """A `Host`, for one thread. Any other may ask for the status."""

    def __init__(self, stream: FleetStream, actors: Sequence[Actor], *, frames: bool, stored: bool) -> None:
        """`stored` is whether the frames go into history."""
        self._stored = stored
        self._posts = [
            ShardSlot(f"{stream.name}: shard {number}", actor, stream, frames) for number, actor in enumerate(actors, 1)
        ]

    def adopt(self, group: PeerGroup) -> RemoteGroup:
        checkpoint = np.frombuffer(messagepack.dump(group), np.uint8)
        return RemoteGroup(group.name, group.entities.names, [ShardCall("load", checkpoint)], self._save_all)

    def copy(self, group: RemoteGroup) -> RemoteGroup:
        return RemoteGroup(group.name, group.entities.names, group.journal.copy(), self._save_all)

    def keep(self, groups: list[RemoteGroup]) -> None:
        """A group stays where it is. A new one goes where there are the fewest nodes."""
        new = {group.number: group for group in groups}
        for post in self._posts:
            post.groups = [group for group in post.groups if new.pop(group.number, None)]
        for group in sorted(new.values(), key=lambda group: -len(group.entities)):
            min(self._posts, key=lambda post: post.nodes).groups.append(group)

    def score(
        self, step: GroupStep, work: list[tuple[RemoteGroup, Ints]], watched: list[Finding]
    ) -> list[Callable[[], GroupScores]]:
        if not work:
            return []
        self._save([post for post in self._posts if post.is_due])
        steps, sensors = replace(step, sensors=[]).split([rows for _, rows in work]), pack(step.sensors)
        for (group, rows), own in zip(work, steps, strict=True):
            its = [finding for finding in watched if not finding.entities or finding.subject in group.entities]
            group.journal.append(ShardCall.around("score", own, sensors, rows if self._stored else None, its))
        results = self._ask(self._posts)
        return [partial(_scores, results[group.number]) for group, _ in work]

    def wait(self, seconds: float = _START_SECONDS) -> str:
        """Until every actor has either started or failed. Returns why one has not started, if so."""
        deadline = time.monotonic() + seconds
        while True:
            away = [post.actor for post in self._posts if post.actor.life() is None]
            if not away or any(actor.problem for actor in away) or time.monotonic() > deadline:
                problems = (actor.problem for actor in away if actor.problem)
                return next(problems, f"Ray has not started the actors in {seconds:g} s" * bool(away))
            time.sleep(0.1)

    def review(self) -> None:
        """Follow the actors that start, also while no step comes."""
        for post in self._posts:
            post.actor.life()

    def status(self) -> list[dict[str, Any]]:
        return [
            {
                "up": bool(post.actor.where),
                "where": post.actor.where or "the daemon",
                "detail": post.actor.problem,
                "groups": [group.name for group in post.groups],
                "nodes": post.nodes,
                "cpu_seconds": round(post.seconds, 3),
                "sent_bytes": post.sent,
                "received_bytes": post.received,
                "losses": post.losses,
            }
            for post in self._posts
        ]

    def close(self) -> None:
        for post in self._posts:
            post.actor.close()

    def _ask(self, posts: list[ShardSlot], *last: ShardCall) -> _Results:
        replies = [post.ask(*last) for post in posts if post.groups]
        return {number: result for reply in replies for number, result in reply().items()}

    def _save_all(self) -> None:
        self._save(self._posts)

    def _save(self, posts: list[ShardSlot]) -> None:
        checkpoints = self._ask(posts, _SAVE)
        for post in posts:
            post.unsaved_seconds = 0.0
            for group in post.groups:
                # Ray's own copy would pin room in its object store.
                group.restart_from(checkpoints[group.number][0].copy())


def absences(status: list[dict[str, Any]]) -> list[str]:
    """A sentence, if any shard is not with its actor."""
    away = [shard["detail"] or "Ray is starting its actor" for shard in status if not shard["up"]]
    return [f"The daemon scores {len(away)} of {len(status)} shards itself: {detail}." for detail in away[:1]]


def _scores(result: list[Packed]) -> GroupScores:
    """Its arrays stay in Ray's object store, so they are only to be copied into a frame."""
    scores: GroupScores | ShardError = pickle.loads(result[0].data, buffers=result[1:])
    if isinstance(scores, ShardError):
        raise scores
    return scores
