"""What a sensor's name and unit say about it, in the spellings of the common vendors and exporters."""

import re
from dataclasses import dataclass

from oddwatch.model.sensor import Direction, Part, Role


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_TOKEN = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")
_RESPELLED = [
    (re.compile(pattern, re.IGNORECASE), spelling)
    for pattern, spelling in (
        (r"^\d\d(\.\d)?[-_ ](?=[a-z])", ""),  # HPE numbers its sensors: 02-CPU 1.
        (r"(?<![a-z])(p[/_]s|power[\W_]?supply)(?![a-z])", "psu"),
        (r"(?<![a-z])(front[\W_]?panel|fnt[\W_]?pnl|fp)(?![a-z])", "inlet"),
        (r"system[\W_]?board", ""),  # Dell's prefix for what belongs to the whole node.
        (r"^\W*system[\W_]level$", "power"),  # Dell's, up to its eleventh generation.
        (r"^t[\W_]?(?=(in|out)(let)?$|amb|supply|return|[cg]pu)", "temp "),
        (r"^card(?=\d)", "gpu"),
        (r"(?<![a-z])t[\W_]?limit", "headroom"),
        (r"k10temp|zenpower|physical[\W_]id", "coretemp"),
        (r"nvme", "nvme"),
        (r"pcie", "pci"),
        (r"(?<![a-z])dimm[a-z]?", "dimm"),
        (r"(?<![a-z])fan([a-h])(?![a-z])", r"fan \1"),
        (r"(?<![a-z])(cpu|gpu|sys|psu|mem|pkg|inlet|amb)(temp|fan|power|pwr|util)", r"\1 \2"),
        (r"(?<![a-z])p(?=\d)", "cpu"),
    )
]

_FAMILIES = {
    # The first that fits wins: a GPU's memory is the GPU's, and a CPU's DIMM or regulator is not the CPU.
    "gpu": _words("gpu gpus nvidia dcgm amdgpu nvml rocm sxm oam accel accelerator xpu npu"),
    "psu": _words("psu ps"),
    "vr": _words("vr vrm vrd vreg vdd vddq vcore mosfet"),
    "memory": _words("dimm mem memory dram ddr hbm"),
    "nic": _words("nic lom ocp mlx ib hca eth network mezz sfp qsfp"),
    "disk": _words("nvme ssd hdd hd disk drive drivetemp composite raid hsbp storage"),
    "board": _words("board bb mb baseboard planar pch ssb chipset pci riser bmc zone batt battery peripheral acpitz"),
    "coolant": _words("coolant water liquid cdu fluid glycol loop pump"),
    "cpu": _words("cpu cpus proc processor socket package pkg core coretemp tctl tdie tccd soc"),
}
_BOARDS = _words("b node sled blade tray")

_INLET = _words("inlet intake ambient amb room supply")
_OUTLET = _words("outlet exhaust exit return")
_HEAT = _words("temp temps tmp temperature temperatures celsius degc therm thermal tctl tdie tccd tjunction coretemp")
_HEAT |= _words("junction hotspot")
_MARGIN = _words("margin mrgn mgn dts headroom")
_NOT_CELSIUS = _words("f fahrenheit kelvin millicelsius delta")
_FAN = _words("fan fans rpm tach blower rotor")
_FLOW = _words("flow pump airflow lpm gpm cfm")
_POWER = _words("power pwr pw watt watts pin pout")
_WORK = _words("usage use util utilization utilisation busy activity active load")
_LOAD = _WORK | _words(
    "current curr amps freq frequency clock clocks clk mhz throughput bandwidth iops ops bytes packets rx tx used free "
    "occupancy user idle jobs procs requests reads writes mbps gbps cached buffers"
)
_CLOCK = _words("freq frequency clock clocks clk mhz")
_TROUBLE = _words("latency await iowait wait delay rtt queue errors error err retries drops dropped xid violation")
_COUNTER = _words("energy joules kwh uptime counter")
_LIMIT = _words("limit crit critical threshold thresh cap capacity slowdown shutdown tjmax tcontrol target setpoint")
_BOUND = _words("max min maximum minimum high low peak")
_STATE = _words("status state pstate mode health presence present redundancy version ver serial alarm reserved")
_VOLTAGE = _words("volt volts voltage v vin vout vbat")

_ROLE_OF_UNIT: dict[str, Role] = {"RPM": "fan", "W": "power", "A": "load", "Hz": "load", "J": "counter", "V": "other"}
_UNIT_OF_ENDING = {"rpm": "RPM", "watts": "W", "w": "W", "volts": "V", "amps": "A", "celsius": "°C", "c": "°C"}
_BAD: dict[Role, Direction] = {"temperature": "high", "inlet": "high", "outlet": "high", "margin": "low"}
_BAD |= {"fan": "both", "flow": "low", "error": "high", "other": "both"}


@dataclass(frozen=True, slots=True)
class Name:
    """A name, taken apart."""

    words: frozenset[str]
    part: Part
    unit: str | None
    """As the source states it, or as the name ends."""

    @classmethod
    def parse(cls, name: str, unit: str | None = None) -> "Name":
        for pattern, spelling in _RESPELLED:
            name = pattern.sub(spelling, name)
        tokens = [token.lower() for token in _TOKEN.findall(name)]
        ending = _UNIT_OF_ENDING.get(tokens[-1]) if len(tokens) > 1 and "fan" not in tokens[-2:-1] else None
        return cls(frozenset(token for token in tokens if not token.isdecimal()), _part(tokens), unit or ending)

    @property
    def is_bound(self) -> bool:
        """`temp_max` may be a limit, or the day's highest reading. Only its values can tell."""
        return bool(self.words & _BOUND)

    @property
    def is_work(self) -> bool:
        """Whether it says how busy its part is, and not how full or how fast."""
        return bool(self.words & _WORK) and not self.words & (
            _FAMILIES["memory"] | _words("enc dec copy pipe umc mma vcn jpeg")
        )

    @property
    def is_bare_part(self) -> bool:
        """HPE and others name a temperature by its part alone."""
        return bool(self.part.family) and self.unit is None and self.role() == "other" and not self.words & _VOLTAGE

    @property
    def is_untold(self) -> bool:
        """Whether it says nothing that is known here, or is of a temperature that could be the node's inlet."""
        if self.part.family == "board":
            return self.role() == "temperature" and bool(self.words & _INLET)
        if self.part.family or self.words & (_TROUBLE | _VOLTAGE | _NOT_CELSIUS):
            return False
        return self.role() == "temperature" or (self.role() == "other" and not self.unit)

    def role(self) -> Role:
        words, unit = self.words, self.unit
        heat = unit == "°C" or (unit is None and bool(words & _HEAT))
        for role, fits in (
            ("other", words & _TROUBLE or (words & _NOT_CELSIUS and not words & _FAN)),
            ("margin", words & _MARGIN and (heat or not words & (_POWER | _VOLTAGE))),
            ("limit", words & _LIMIT),
            ("state", words & _STATE and unit in (None, "")),
            ("counter", words & _COUNTER and unit != "W" and "rate" not in words),
            (self._place(), heat),
            ("flow", words & _FLOW and not words & _POWER),
            ("clock", unit == "Hz" and self.part.family == "cpu"),
            (_ROLE_OF_UNIT.get(unit or ""), unit in _ROLE_OF_UNIT),
            ("other", words & _VOLTAGE),
            ("fan", words & {"rpm", "tach"}),
            ("power", words & _POWER and not words & {"current", "curr", "amps"} - self._now()),
            ("fan", words & _FAN),
            ("clock", words & _CLOCK and self.part.family == "cpu"),
            ("load", words & _LOAD),
            (self._place(), unit is None and self._names_a_place()),
        ):
            if fits:
                return role  # type: ignore[return-value]
        return "other"

    def unit_for(self, role: Role) -> str:
        if self.unit is not None:
            return self.unit
        if role in ("temperature", "inlet", "outlet", "margin") or (role == "limit" and self.words & _HEAT):
            return "°C"
        if self.words & {"percent", "pct"} or (role == "load" and self.words & {"util", "utilization", "utilisation"}):
            return "%"
        if role == "fan" and not self.words & {"ratio", "pwm", "duty"}:
            return "RPM"
        return "W" if role == "power" else ""

    def bad_for(self, role: Role) -> Direction:
        if role in ("power", "clock") and self.part.family == "gpu":
            return "low"
        return "high" if role == "other" and self.words & _TROUBLE else _BAD.get(role, "none")

    def _now(self) -> frozenset[str]:
        """In `current_power`, current is no amperage."""
        return frozenset() if self.words & {"amps", "input", "output", "in", "out"} else _words("current")

    def _place(self) -> Role:
        """The air that enters a power supply or a GPU is that part's, and not the room's."""
        liquid = self.part.family == "coolant"
        if self.part.family and not liquid:
            return "temperature"
        if self.words & _OUTLET or (liquid and self.words & {"out", "hot"}):
            return "outlet"
        return "inlet" if self.words & _INLET or (liquid and self.words & {"in", "cold"}) else "temperature"

    def _names_a_place(self) -> bool:
        rest = self.words - _BOUND - _FAMILIES["coolant"] - _words("mean avg average median sys system air front")
        liquid = self.part.family == "coolant"
        places = _INLET | _OUTLET | {"in", "out"} if liquid else (_INLET | _OUTLET) - {"supply", "room", "return"}
        return bool(rest) and rest <= places


def _board(tokens: list[str]) -> tuple[str, list[str]]:
    """A board is named before its part, though perhaps after a measurement. The B1 of `DIMM B1` is a slot."""
    for index, token in enumerate(tokens[:-2]):
        if token in _BOARDS and tokens[index + 1].isdecimal():
            return token + tokens[index + 1], tokens[index + 2 :]
        if token in _FAN or any(token in words for words in _FAMILIES.values()):
            break
    return "", tokens


def _part(tokens: list[str]) -> Part:
    board, tokens = _board(tokens)
    for family, words in _FAMILIES.items():
        if places := [index for index, token in enumerate(tokens) if token in words]:
            # The number follows the part's name, as in gpu0_temp, or else comes last, as in GPU_TEMP_0.
            beside = [token for index in places for token in tokens[index + 1 : index + 2] if token.isdecimal()]
            last = tokens[-1:] if tokens[-1].isdecimal() and not _FAN & set(tokens[-2:-1]) else []
            number = next(iter(beside + last), None)
            return Part(family, None if number is None else int(number[:6]), board)
    return Part(board=board)
