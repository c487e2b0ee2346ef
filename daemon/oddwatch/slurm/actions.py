"""This module drains, or comments on, the Slurm nodes that are at fault.

It keeps within the configured caps, never overrides what a person did, and stores each action before taking it.
"""

import asyncio
import logging
import re
import unicodedata
from collections.abc import Callable

import msgspec

from oddwatch.config.slurm import SlurmSettings
from oddwatch.model.errors import TransientError
from oddwatch.model.slurm import PREFIX, NodeFault, SlurmNode
from oddwatch.slurm.client import SlurmClient, SlurmError
from oddwatch.slurm.commands import run
from oddwatch.store.state.actions import ActionLog, ActionRecord
from oddwatch_collectors.errors import quote
from oddwatch_collectors.times import DAY_MS, HOUR_MS, MINUTE_MS, now_ms

log = logging.getLogger("oddwatch.slurm")

# These values are judgements. The caps let a bad chassis be drained, and stop a false alarm from emptying a cluster.
_DEFAULT_MAX_PER_HOUR = 5
_DEFAULT_MAX_TOTAL = 20
_NODES_PER_ACTION = 4
"""Unless the config says otherwise, neither cap is over one in this many of Slurm's nodes."""
_RETRY_MS = 5 * MINUTE_MS
"""A change that Slurm has refused is tried again after this long."""
_REDRAIN_MS = DAY_MS
"""A node that was drained or resumed is drained again only for a fault that begins at least this much later."""
_FORGET_MS = 90 * DAY_MS
"""What was done to a node is forgotten after this long, unless the node is still out or at fault."""
_ONE_NODE = re.compile(r"(?!ALL$)[A-Za-z0-9][A-Za-z0-9_.-]*", re.IGNORECASE)
"""Only a name of this form is passed to scontrol, which could read any other as an option or a list."""
_MAX_REASON_CHARACTERS = 200

Objection = Callable[[NodeFault], str | None]
"""An objection says why a fault must not be acted on now, or is None. An empty reason is not stored."""


class _NodeRecord(msgspec.Struct):
    """`_NodeRecord` is kept for a node that was acted on, or was at fault while someone else had it out."""

    alert: str | None
    time: int
    counted: bool = False
    """The node counts towards `max_total`."""
    out: bool = False
    """The node is known to have been taken out of service, and is not yet known to be back."""


class _StoredState(msgspec.Struct):
    """`_StoredState` is saved as JSON with each action, so that caps and records survive a restart."""

    halted: str = ""
    """This says which cap has stopped all actions, or is empty."""
    recent: list[int] = []
    """These are the times of the last hour's actions, in milliseconds since the epoch."""
    marks: dict[str, dict[str, _NodeRecord]] = {}
    """The records are kept by mode and then by node, so that a dry run keeps no node from being drained later."""


class NodeActions:
    """`NodeActions` decides on and takes one stream's actions. It must be used on the event loop.

    Its methods take `faults` by the node's name in Slurm, in the order in which to act.
    """

    def __init__(self, settings: SlurmSettings, slurm: SlurmClient, actions: ActionLog) -> None:
        self._settings, self._slurm, self._log = settings, slurm, actions
        self._memory = msgspec.json.decode(actions.saved_state() or "{}", type=_StoredState)
        self._mode = f"{settings.action} dry run" if settings.dry_run else settings.action
        self._skip_reasons: dict[str, tuple[str | None, str]] = {}
        """This is why each node was last skipped, so that the same reason is stored only once."""
        self._retry_at: dict[str, int] = {}
        self._writing = asyncio.Lock()

    @property
    def halted(self) -> str:
        """Return why a cap has stopped all actions, or an empty string."""
        return self._memory.halted if self._settings.action != "none" else ""

    @property
    def _marks(self) -> dict[str, _NodeRecord]:
        return self._memory.marks.setdefault(self._mode, {})

    def caps(self, nodes: int) -> tuple[int, int]:
        """Return the most actions in an hour, and the most nodes out at once, for a cluster of this many nodes."""
        few = max(nodes // _NODES_PER_ACTION, 1)
        per_hour = self._settings.max_per_hour or min(_DEFAULT_MAX_PER_HOUR, few)
        return per_hour, self._settings.max_total or max(min(_DEFAULT_MAX_TOTAL, few), per_hour)

    async def reset(self, by: str, comment: str) -> None:
        """Allow actions again, with both counts at zero. Raise `TransientError` if that cannot be stored."""
        memory, counted = self._memory, [mark for mark in self._marks.values() if mark.counted]
        before = memory.halted, memory.recent
        memory.halted = ""
        memory.recent = []
        for mark in counted:
            mark.counted = False
        entry = ActionRecord(now_ms(), "reset", "started", detail=comment, by=by)
        stored = await self._store(entry)
        if not stored:
            memory.halted, memory.recent = before
            for mark in counted:
                mark.counted = True
        # A failed write is retried when the disk is back, and this second write then undoes it in the same transaction.
        entry.outcome = "done" if stored else "failed"
        await self._store(entry)
        if not stored:
            raise TransientError("the store cannot be written, so the counts were not reset")

    async def follow(self, nodes: dict[str, SlurmNode], faults: dict[str, NodeFault]) -> None:
        """Record which faulty nodes have gone out of service, and which of those someone has resumed."""
        now, marks = now_ms(), self._marks
        changed = False
        drainable = nodes if self._settings.action == "drain" else {}
        for name, node in drainable.items():
            mark = marks.get(name)
            concerns_us = name in faults or (mark and now - mark.time < _REDRAIN_MS)
            if node.awaits_person and concerns_us and not (mark and mark.out):
                mark = marks.setdefault(name, _NodeRecord(None, now))
                mark.out = changed = True
            elif mark and mark.out and node.standing == "in_service":
                mark.time, mark.out, mark.counted = now, False, False
                await self._store(
                    ActionRecord(now, "resume", "seen", name, mark.alert, "someone has put it back in service")
                )
        for name, mark in list(marks.items()):
            if now - mark.time > _FORGET_MS and not mark.out and name not in faults:
                del marks[name]
        if changed:
            await self._store(None)

    async def act(self, nodes: dict[str, SlurmNode], faults: dict[str, NodeFault], objection: Objection) -> bool:
        """Act on each fault, and return whether Slurm was polled again. `nodes` is the result of the last poll.

        Slurm is polled again just before each change. `SlurmError` is raised if it does not answer.
        """
        self._skip_reasons = {name: why for name, why in self._skip_reasons.items() if name in faults}
        self._retry_at = {name: time for name, time in self._retry_at.items() if time > now_ms()}
        asked = False
        for name, fault in faults.items():
            if name in self._retry_at or await self._skips(name, fault, nodes, objection):
                continue
            nodes = await self._slurm.nodes()
            asked = True
            comments = await self._slurm.comments() if self._settings.action == "comment" else None
            await self.follow(nodes, faults)
            if await self._skips(name, fault, nodes, objection, comments):
                self._retry_at[name] = now_ms() if comments is None else now_ms() + _RETRY_MS
            elif cap := self._cap_reached(nodes, faults):
                self._memory.halted = f"{cap}, and {name} would have been next"
                await self._store(ActionRecord(now_ms(), "halt", "done", None, fault.alert, self._memory.halted))
            else:
                await self._take_action(name, fault)
        if self._settings.action == "comment":
            for name in sorted(self._marks.keys() - faults.keys() - self._retry_at.keys()):
                await self._clear(name)
        return asked

    async def _skips(
        self,
        name: str,
        fault: NodeFault,
        nodes: dict[str, SlurmNode],
        objection: Objection,
        comments: dict[str, str] | None = None,
    ) -> bool:
        """Return whether the node must be left alone, and store the reason if it is new."""
        mark, node = self._marks.get(name), nodes.get(name)
        if mark and mark.alert and mark.alert == fault.alert:
            return True
        if node and node.reason.startswith(PREFIX) and node.standing != "in_service":
            why = ""
        elif node and (node.standing != "in_service" or (node.reason and not node.reason.startswith(PREFIX))):
            why = f"it is {'+'.join(node.state)}"
            if node.reason:
                why += f", with the reason {quote(node.reason)}"
        elif fault.alert is None:
            why = ""
        elif not node or not _ONE_NODE.fullmatch(name) or (comments is not None and name not in comments):
            why = "Slurm lists no node of this name"
        elif mark and self._settings.action == "drain" and fault.since < mark.time + _REDRAIN_MS:
            why = "it was drained or resumed lately, and is left to people"
        elif comments and comments[name] and not comments[name].startswith(PREFIX):
            why = f"it has the comment {quote(comments[name])}"
        elif self.halted:
            why = "a cap has stopped all action"
        elif (objected := objection(fault)) is not None:
            why = objected
        else:
            return False
        if why and self._skip_reasons.get(name) != (fault.alert, why):
            self._skip_reasons[name] = fault.alert, why
            await self._store(ActionRecord(now_ms(), self._settings.action, "skipped", name, fault.alert, why))
        return True

    def _cap_reached(self, nodes: dict[str, SlurmNode], faults: dict[str, NodeFault]) -> str:
        """Return a sentence that names the cap which one more action would pass, or an empty string."""
        self._memory.recent = [time for time in self._memory.recent if now_ms() - time < HOUR_MS]
        standing = sum(mark.counted and (mark.out or name in faults) for name, mark in self._marks.items())
        per_hour, total = self.caps(len(nodes))
        if len(self._memory.recent) >= per_hour:
            return f"it has reached max_per_hour ({per_hour})"
        return f"it has reached max_total ({total})" if standing >= total else ""

    async def _take_action(self, name: str, fault: NodeFault) -> None:
        """Store an action and then take it, so that a crash can leave it undone, but never unrecorded or repeated."""
        now, settings, reason = now_ms(), self._settings, _reason(fault)
        before = self._marks.get(name)
        mark = self._marks[name] = _NodeRecord(fault.alert, now, counted=True)
        self._memory.recent.append(now)
        entry = ActionRecord(
            now, settings.action, "dry_run" if settings.dry_run else "started", name, fault.alert, reason
        )
        stored = await self._store(entry)
        try:
            if not stored:
                raise SlurmError("the store cannot be written")
            if settings.dry_run:
                return
            await self._change(settings.action, name, fault.alert, reason)
            mark.out = settings.action == "drain" and not settings.hook
            entry.outcome = "done"
        except SlurmError as error:
            entry.outcome = "unknown" if error.in_doubt else "failed"
            entry.detail = str(error)
            # A hook that fails may have drained the node first, so it counts, and is not run again.
            if not (error.in_doubt or (settings.hook and stored)):
                self._retry_at[name] = now + _RETRY_MS
                self._memory.recent = self._memory.recent[:-1]
                del self._marks[name]
                if before:
                    self._marks[name] = before
        await self._store(entry)

    async def _clear(self, name: str) -> None:
        """Clear the comment of a node that has recovered, if Oddwatch wrote it."""
        entry = ActionRecord(now_ms(), "clear", "done", name, self._marks[name].alert)
        ours = self._settings.hook or (await self._slurm.comments()).get(name, "").startswith(PREFIX)
        changing = bool(ours) and not self._settings.dry_run
        if changing:
            try:
                await self._change("clear", name, entry.alert, "")
            except SlurmError as error:
                entry.outcome, entry.detail = "failed", str(error)
                self._retry_at[name] = now_ms() + _RETRY_MS
        if entry.outcome == "done":
            del self._marks[name]
        await self._store(entry if changing else None)

    async def _change(self, action: str, name: str, alert: str | None, text: str) -> None:
        if self._settings.hook:
            facts = {"ACTION": action, "NODE": name, "REASON": text, "ALERT": alert or "", "STREAM": self._log.stream}
            variables = {f"ODDWATCH_{key}": value for key, value in facts.items()}
            await run([*self._settings.hook, action, name, text], self._settings.timeout, variables)
        elif action == "drain":
            await self._slurm.drain(name, text)
        else:
            await self._slurm.comment(name, text)

    async def _store(self, entry: ActionRecord | None) -> bool:
        """Log an action, and store it together with the state. Return whether the write succeeded."""
        if entry and entry.outcome != "started":
            words = " ".join(filter(None, (entry.action, entry.node, f"({entry.outcome})", entry.detail)))
            log.log(logging.INFO if entry.outcome == "skipped" else logging.WARNING, "%s: %s", self._log.stream, words)
        async with self._writing:
            return await asyncio.to_thread(self._log.write, entry, msgspec.json.encode(self._memory).decode())


def _reason(fault: NodeFault) -> str:
    """Return a reason as one line of plain ASCII. The alert's id comes early, since sinfo cuts reasons short."""
    text = fault.summary.removeprefix(f"{fault.entity}: ")
    text = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    text = " ".join(re.findall(r"[\w.,:%/()+-]+", text.replace("'", "")))
    return f"{PREFIX} alert {fault.alert}: {text}"[:_MAX_REASON_CHARACTERS]
