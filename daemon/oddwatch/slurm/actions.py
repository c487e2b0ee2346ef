"""Mark or drain the nodes that are at fault, within caps, and never over what a person did."""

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
from oddwatch_collectors.times import now_ms

log = logging.getLogger("oddwatch.slurm")

_HOUR, _DAY = 3_600_000, 86_400_000
_PER_HOUR, _TOTAL, _SHARE = 5, 20, 4
"""Unless the config says otherwise, neither cap is over one in so many of Slurm's nodes."""
_RETRY = 300_000
_FORGOTTEN = 90 * _DAY
_ONE_NODE = re.compile(r"(?!ALL$)[A-Za-z0-9][A-Za-z0-9_.-]*", re.IGNORECASE)
"""To scontrol, anything else may be an option or a list."""
_LONGEST_REASON = 200

Objection = Callable[[NodeFault], str | None]
"""Says why a fault must not be acted on at this moment; an empty reason is not worth storing."""


class _Mark(msgspec.Struct):
    """A node that was acted on, or was found at fault while someone else had it out."""

    alert: str | None
    time: int
    counted: bool = False
    """Towards the total."""
    out: bool = False
    """Whether it is known to have been taken out, and not yet to be back."""


class _Memory(msgspec.Struct):
    halted: str = ""
    recent: list[int] = []
    """When each action of the last hour was."""
    marks: dict[str, dict[str, _Mark]] = {}
    """By mode and node, so that a dry run keeps no node from being drained later."""


class NodeActions:
    """Used on the event loop. `faults` are by the node's name in Slurm, in the order in which to act."""

    def __init__(self, settings: SlurmSettings, slurm: SlurmClient, actions: ActionLog) -> None:
        self._settings, self._slurm, self._log = settings, slurm, actions
        self._memory = msgspec.json.decode(actions.memory() or "{}", type=_Memory)
        self._mode = settings.action + " dry run" * settings.dry_run
        self._told: dict[str, tuple[str | None, str]] = {}
        """Why each node was last passed over, which is stored only once."""
        self._retry: dict[str, int] = {}
        self._writing = asyncio.Lock()

    @property
    def halted(self) -> str:
        return self._memory.halted if self._settings.action != "none" else ""

    @property
    def _marks(self) -> dict[str, _Mark]:
        return self._memory.marks.setdefault(self._mode, {})

    def caps(self, nodes: int) -> tuple[int, int]:
        """For each hour, and in total."""
        few = max(nodes // _SHARE, 1)
        per_hour = self._settings.max_per_hour or min(_PER_HOUR, few)
        return per_hour, self._settings.max_total or max(min(_TOTAL, few), per_hour)

    async def reset(self, by: str, comment: str) -> None:
        """Allow actions again, with both counts at zero. Raises PassingError if that cannot be stored."""
        memory, counted = self._memory, [mark for mark in self._marks.values() if mark.counted]
        before, memory.halted, memory.recent = (memory.halted, memory.recent), "", []
        for mark in counted:
            mark.counted = False
        entry = ActionRecord(now_ms(), "reset", "started", detail=comment, by=by)
        if not (stored := await self._store(entry)):
            memory.halted, memory.recent = before
            for mark in counted:
                mark.counted = True
        # A write that has failed goes out once the disk is back, and this one then undoes it in the same transaction.
        entry.outcome = "done" if stored else "failed"
        await self._store(entry)
        if not stored:
            raise TransientError("the store cannot be written, so the counts were not reset")

    async def follow(self, nodes: dict[str, SlurmNode], faults: dict[str, NodeFault]) -> None:
        """Note which nodes have gone out, and which of those someone has put back."""
        now, marks, changed = now_ms(), self._marks, False
        for name, node in nodes.items() if self._settings.action == "drain" else ():
            mark = marks.get(name)
            if node.awaits_person and (name in faults or (mark and now - mark.time < _DAY)) and not (mark and mark.out):
                mark = marks.setdefault(name, _Mark(None, now))
                mark.out = changed = True
            elif mark and mark.out and node.standing == "in_service":
                mark.time, mark.out, mark.counted = now, False, False
                await self._store(
                    ActionRecord(now, "resume", "seen", name, mark.alert, "someone has put it back in service")
                )
        for name in [n for n, mark in marks.items() if now - mark.time > _FORGOTTEN and not (mark.out or n in faults)]:
            del marks[name]
        if changed:
            await self._store(None)

    async def act(self, nodes: dict[str, SlurmNode], faults: dict[str, NodeFault], objection: Objection) -> bool:
        """`nodes` is Slurm's last word. Returns whether it was asked anew. Raises SlurmError if it did not answer."""
        self._told = {name: told for name, told in self._told.items() if name in faults}
        self._retry = {name: time for name, time in self._retry.items() if time > now_ms()}
        asked = False
        for name, fault in faults.items():
            if name in self._retry or await self._passes_over(name, fault, nodes, objection):
                continue
            nodes, asked = await self._slurm.nodes(), True
            comments = await self._slurm.comments() if self._settings.action == "comment" else None
            await self.follow(nodes, faults)
            if await self._passes_over(name, fault, nodes, objection, comments):
                self._retry[name] = now_ms() + _RETRY * (comments is not None)
            elif cap := self._reached(nodes, faults):
                self._memory.halted = f"{cap}, and {name} would have been next"
                await self._store(ActionRecord(now_ms(), "halt", "done", None, fault.alert, self._memory.halted))
            else:
                await self._write(name, fault)
        if self._settings.action == "comment":
            for name in sorted(self._marks.keys() - faults.keys() - self._retry.keys()):
                await self._clear(name)
        return asked

    async def _passes_over(
        self,
        name: str,
        fault: NodeFault,
        nodes: dict[str, SlurmNode],
        objection: Objection,
        comments: dict[str, str] | None = None,
    ) -> bool:
        mark, node = self._marks.get(name), nodes.get(name)
        if mark and mark.alert and mark.alert == fault.alert:
            return True
        if node and node.reason.startswith(PREFIX) and node.standing != "in_service":
            why = ""
        elif node and (node.standing != "in_service" or (node.reason and not node.reason.startswith(PREFIX))):
            why = f"it is {'+'.join(node.state)}" + f", with the reason {quote(node.reason)}" * bool(node.reason)
        elif fault.alert is None:
            why = ""
        elif not node or not _ONE_NODE.fullmatch(name) or (comments is not None and name not in comments):
            why = "Slurm lists no node of this name"
        elif mark and self._settings.action == "drain" and fault.since < mark.time + _DAY:
            why = "it was drained or resumed lately, and is left to people"
        elif comments and comments[name] and not comments[name].startswith(PREFIX):
            why = f"it has the comment {quote(comments[name])}"
        elif (objected := "a cap has stopped all action" if self.halted else objection(fault)) is not None:
            why = objected
        else:
            return False
        if why and self._told.get(name) != (fault.alert, why):
            self._told[name] = fault.alert, why
            await self._store(ActionRecord(now_ms(), self._settings.action, "skipped", name, fault.alert, why))
        return True

    def _reached(self, nodes: dict[str, SlurmNode], faults: dict[str, NodeFault]) -> str:
        self._memory.recent = [time for time in self._memory.recent if now_ms() - time < _HOUR]
        standing = sum(mark.counted and (mark.out or name in faults) for name, mark in self._marks.items())
        per_hour, total = self.caps(len(nodes))
        if len(self._memory.recent) >= per_hour:
            return f"it has reached max_per_hour ({per_hour})"
        return f"it has reached max_total ({total})" if standing >= total else ""

    async def _write(self, name: str, fault: NodeFault) -> None:
        """Stored first, so that a crash can leave an action undone, but none that is unknown or repeated."""
        now, settings, reason, before = now_ms(), self._settings, _reason(fault), self._marks.get(name)
        mark = self._marks[name] = _Mark(fault.alert, now, counted=True)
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
            mark.out, entry.outcome = settings.action == "drain" and not settings.hook, "done"
        except SlurmError as error:
            entry.outcome, entry.detail = "unknown" if error.in_doubt else "failed", str(error)
            # A hook that fails may have drained the node first, so it counts, and is not run again.
            if not (error.in_doubt or (settings.hook and stored)):
                self._retry[name] = now + _RETRY
                self._memory.recent = self._memory.recent[:-1]
                del self._marks[name]
                self._marks.update({name: before} if before else {})
        await self._store(entry)

    async def _clear(self, name: str) -> None:
        """Take a comment back once the node is well, if it is still ours."""
        entry = ActionRecord(now_ms(), "clear", "done", name, self._marks[name].alert)
        ours = self._settings.hook or (await self._slurm.comments()).get(name, "").startswith(PREFIX)
        if changing := bool(ours) and not self._settings.dry_run:
            try:
                await self._change("clear", name, entry.alert, "")
            except SlurmError as error:
                entry.outcome, entry.detail, self._retry[name] = "failed", str(error), now_ms() + _RETRY
        if entry.outcome == "done":
            del self._marks[name]
        await self._store(entry if changing else None)

    async def _change(self, action: str, name: str, alert: str | None, text: str) -> None:
        if self._settings.hook:
            told = {"ACTION": action, "NODE": name, "REASON": text, "ALERT": alert or "", "STREAM": self._log.stream}
            variables = {f"ODDWATCH_{key}": value for key, value in told.items()}
            await run([*self._settings.hook, action, name, text], self._settings.timeout, variables)
        else:
            await (self._slurm.drain if action == "drain" else self._slurm.comment)(name, text)

    async def _store(self, entry: ActionRecord | None) -> bool:
        if entry and entry.outcome != "started":
            words = " ".join(filter(None, (entry.action, entry.node, f"({entry.outcome})", entry.detail)))
            log.log(logging.INFO if entry.outcome == "skipped" else logging.WARNING, "%s: %s", self._log.stream, words)
        async with self._writing:
            return await asyncio.to_thread(self._log.write, entry, msgspec.json.encode(self._memory).decode())


def _reason(fault: NodeFault) -> str:
    """One line of plain ASCII, with the alert's id early, since sinfo cuts reasons short."""
    said = fault.summary.removeprefix(f"{fault.entity}: ")
    said = unicodedata.normalize("NFKD", said).encode("ascii", "ignore").decode()
    said = " ".join(re.findall(r"[\w.,:%/()+-]+", said.replace("'", "")))
    return f"{PREFIX} alert {fault.alert}: {said}"[:_LONGEST_REASON]
