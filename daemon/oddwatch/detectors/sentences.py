"""Phrases that findings share."""

from collections.abc import Iterable

from oddwatch.terms.sensor import Sensor


def listed(names: Iterable[str], most: int = 4) -> str:
    """`a`, `a and b`, `a, b and c`, or `a, b, c and 5 more`."""
    words = list(names)
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} more"]
    return " and ".join(filter(None, (", ".join(words[:-1]), words[-1])))


def reads(sensors: list[Sensor], value: float) -> str:
    """`cpu1_temp reads 98 °C`, or for siblings `fan1 and fan2 read about 16,900 RPM`."""
    return (
        f"{listed(s.name for s in sensors)} {'reads' if len(sensors) == 1 else 'read about'} {sensors[0].show(value)}"
    )
