"""This machine's own sensors, for `oddwatch agent`."""

import re
import subprocess
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from oddwatch_collectors.errors import InputError
from oddwatch_collectors.formats.ipmitool import Reading, ipmitool_readings, numbered
from oddwatch_collectors.units import Unit

# The kernel's hwmon interface gives millidegrees, RPM and microwatts.
_KINDS = {"temp": Unit("°C", 1e-3), "fan": Unit("RPM"), "power": Unit("W", 1e-6)}
_ENDINGS = {"°C": "temp", "RPM": "rpm", "W": "watts", "V": "volts", "A": "amps", "%": "percent"}


def _text(path: Path) -> str:
    """Empty for a sensor that is asleep or broken, whose file gives an error."""
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def hwmon_readings(sysfs: Path) -> Iterator[Reading]:
    """Chips are ordered by their devices, since the numbers of the hwmon folders can change at each boot."""
    seen: Counter[str] = Counter()
    for folder in sorted(
        (sysfs / "class" / "hwmon").glob("hwmon*"), key=lambda path: (path / "device").resolve().parts
    ):
        folder = folder if (folder / "name").exists() else folder / "device"
        chip = _text(folder / "name") or "hwmon"
        seen[chip] += 1
        for file in sorted(folder.glob("*_*")):
            match = re.fullmatch(r"((temp|fan|power)\d+)_(input|average)", file.name)
            if not match or (match[3] == "average" and (folder / f"{match[1]}_input").exists()):
                continue
            if re.fullmatch(r"-?\d+", value := _text(file), re.ASCII) and _text(folder / f"{match[1]}_fault") != "1":
                title = _text(folder / f"{match[1]}_label") or match[1]
                yield f"{chip}{seen[chip] if seen[chip] > 1 else ''} {title}", int(value), _KINDS[match[2]]


def ipmi_readings(program: str, timeout: float) -> Iterator[Reading]:
    try:
        result = subprocess.run([program, "sdr"], capture_output=True, timeout=timeout, check=False)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise InputError(f"cannot run {program}: {getattr(error, 'strerror', 'it took too long')}") from None
    if result.returncode and not result.stdout:
        raise InputError(f"{program} sdr failed: {result.stderr.decode(errors='replace').strip()[:200]}")
    return ipmitool_readings(result.stdout.decode(errors="replace"))


def as_fields(readings: Iterable[Reading]) -> dict[str, float]:
    """The `json` format has no units, so each name ends in a word that tells the daemon its kind."""
    fields = {}
    for name, value, unit in numbered(readings):
        words = re.findall(r"[a-z0-9.]+", name.lower())
        ending = _ENDINGS.get(unit.symbol, unit.symbol.lower())
        fields["_".join(words if ending in words else [*words, ending])] = unit.convert(value)
    return fields
