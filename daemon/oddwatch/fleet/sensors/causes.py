"""Which sensors are the causes of which: what heats each part, what cools it, and what air it is given."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from oddwatch.fleet.sensors.names import Name
from oddwatch.model.sensor import COOLING, HEATED, Part, Sensor

Columns = tuple[int, ...]

_MAIN_FAMILIES = ("", "cpu", "gpu", "coolant")
"""Parts whose heat follows the node's power. A drive's or a network card's follows traffic that we do not see."""


@dataclass(frozen=True, slots=True)
class Heated:
    column: int
    drivers: Columns
    """Their sum is the power, or failing that the work, that heats it."""
    elsewhere: Columns
    """Metered parts whose power is within that sum, and does not heat this one."""
    shared: bool
    """Whether the drivers also heat other parts like it, in shares that are not known."""
    preheat: Columns
    inlets: Columns
    cooling: Columns
    main: bool


@dataclass(frozen=True, slots=True)
class Bank:
    """Fans that one controller drives together."""

    columns: Columns
    cools: Columns
    drivers: Columns
    inlets: Columns


class Clocked(NamedTuple):
    clock: int
    power: int
    work: int


class SensorCauses:
    """Of one peer group. `usable` marks the sensors that enough of it reports to serve as causes."""

    def __init__(self, sensors: list[Sensor], present: list[bool], usable: list[bool]) -> None:
        self.sensors, self.present, self.usable = sensors, present, usable
        self.inlets = [column for column, s in enumerate(sensors) if s.role == "inlet" and present[column]]
        self.banks = self._banks()
        hot = [column for column, s in enumerate(sensors) if s.role in HEATED and present[column]]
        self.heated = [heated for heated in map(self._heated, hot) if heated.drivers]
        self.pools = self._pools()
        """Places in `heated` of parts that share one reading of power."""
        modelled = {heated.column for heated in self.heated}
        self.unexplained = [c for c in hot if c not in modelled]
        self.unexplained += [column for column, s in enumerate(sensors) if s.role == "other" and present[column]]
        self.working = self._working()
        """Each GPU's power, with its utilisation."""
        self.clocked = [
            Clocked(clock, power, work)
            for power, work in self.working
            for clock in self._find("clock", sensors[power].part.board, "gpu")
            if sensors[clock].part == sensors[power].part
        ]

    def _find(self, role: str, board: str, family: str | None = None) -> list[int]:
        found = [
            column
            for column, s in enumerate(self.sensors)
            if self.usable[column] and s.role == role and s.part.board == board and family in (None, s.part.family)
        ]
        return [c for c in found if role != "load" or Name.parse(self.sensors[c].name).is_work]

    def _by_number(self, role: str, part: Part) -> dict[int | None, int]:
        """One sensor for each part of the family: the one with the plainest name."""
        columns = sorted(self._find(role, part.board, part.family), key=lambda c: -len(self.sensors[c].name))
        return {self.sensors[column].part.number: column for column in columns}

    def _numbers(self, part: Part) -> list[int]:
        alike = (s.part for s, here in zip(self.sensors, self.present, strict=True) if here and s.role in HEATED)
        numbers = {other.number for other in alike if (other.family, other.board) == (part.family, part.board)}
        return sorted(number for number in numbers if number is not None)

    def _own(self, role: str, part: Part) -> Columns:
        found, numbers = self._by_number(role, part), self._numbers(part)
        metered = sorted(number for number in found if number is not None)
        if part.number in numbers and len(metered) == len(numbers):
            # A controller counts sockets from 1, and the kernel from 0.
            return (found[metered[numbers.index(part.number)]],)
        return (found[part.number],) if part.number in found and (part.number is not None or not numbers) else ()

    def _family_power(self, part: Part) -> Columns:
        found = self._by_number("power", part)
        return (found[None],) if None in found else tuple(sorted(found.values()))

    def _node_power(self, board: str) -> Columns:
        return self._family_power(Part("", None, board)) or self._family_power(Part("psu", None, board))

    def _drivers(self, part: Part) -> tuple[Columns, Columns, bool]:
        """The nearest measure of what heats a part, what to take from it, and whether others share it."""
        node = self._node_power(part.board)
        if part.family in ("", "coolant"):
            cpus, gpus = (self._family_power(Part(family, None, part.board)) for family in ("cpu", "gpu"))
            return node or cpus + gpus, (), not part.family
        if own := self._own("power", part) or (self._own("load", part) if part.family == "gpu" else ()):
            return own, (), False
        if family := self._family_power(part):
            return family, (), True
        return node, self._family_power(Part("gpu", None, part.board)) if node and part.family == "cpu" else (), True

    def _inlets(self, part: Part) -> Columns:
        liquid = self._find("inlet", part.board, "coolant") if part.family in _MAIN_FAMILIES else []
        return tuple(liquid or self._find("inlet", part.board, "") or self._find("inlet", "", ""))

    def _heated(self, column: int) -> Heated:
        sensor = self.sensors[column]
        part, (drivers, elsewhere, shared) = sensor.part, self._drivers(sensor.part)
        node = self._node_power(part.board) or self._family_power(part)
        banks = [bank.columns for bank in self.banks if column in bank.cools]
        return Heated(
            column=column,
            drivers=drivers,
            elsewhere=elsewhere,
            shared=shared and sensor.role != "outlet",
            preheat=node if node != drivers or elsewhere else (),
            inlets=self._inlets(part),
            cooling=min(banks, key=lambda bank: self.sensors[bank[0]].part != part, default=()),
            main=(part.family in _MAIN_FAMILIES or not shared) and sensor.field != "memory_temp",
        )

    def _pools(self) -> list[list[int]]:
        sharing = defaultdict(list)
        for index, heated in enumerate(self.heated):
            if heated.shared:
                sharing[heated.drivers, self.sensors[heated.column].part.family].append(index)
        return [pool for pool in sharing.values() if len(pool) > 1]

    def _banks(self) -> list[Bank]:
        members = defaultdict(list)
        for column, sensor in enumerate(self.sensors):
            if sensor.role in COOLING and self.present[column]:
                # The fan of a GPU or a power supply answers that part alone.
                own = sensor.part if sensor.part.family in ("gpu", "psu") else Part(board=sensor.part.board)
                members[own, sensor.role, sensor.unit].append(column)
        banks = []
        for (part, _, _), columns in members.items():
            cools = [
                column
                for column, s in enumerate(self.sensors)
                if self.present[column] and s.role in HEATED and s.part.board == part.board
                if s.part == part or not part.family
            ]
            banks.append(Bank(tuple(columns), tuple(cools), self._drivers(part)[0], self._inlets(part)))
        return banks

    def _working(self) -> list[tuple[int, int]]:
        pairs = []
        for board in sorted({sensor.part.board for sensor in self.sensors}):
            power, work = (self._by_number(role, Part("gpu", None, board)) for role in ("power", "load"))
            pairs += sorted((column, work[number]) for number, column in power.items() if number in work)
        return pairs
