"""This module says in words why the sensor table gave a sensor its role, so that an operator can check the guess."""

from dataclasses import replace
from functools import lru_cache

from oddwatch.fleet.sensors.names import SensorName
from oddwatch.model.sensor import Role, Sensor

_CACHED_SENSORS = 8192
_OF_VALUES: dict[Role, str] = {
    "limit": "Its name is that of a bound, such as a maximum, and its readings do not move.",
    "state": "It has no unit, and reads only 0 and 1.",
    "counter": "Its readings keep rising, and hardly ever fall.",
    "inlet": "It is the coldest sensor that could be the air's, and reads much the same on hot nodes as on cool ones.",
    "temperature": "It reads as a temperature would, and is higher on the nodes that are hot.",
    "fan": "It reads as a fan would, and moves together with another sensor of about its own speed.",
    "power": "It reads as a power would, and is the largest of the sensors that are higher on the nodes that are hot.",
    "load": "It is higher on the nodes that are hot, and is no temperature, fan or total power.",
}
"""These sentences describe the tests in `identify` and in `infer_roles`."""


@lru_cache(maxsize=_CACHED_SENSORS)
def reason_for_role(sensor: Sensor) -> str:
    """Return a sentence that says what decided a sensor's role."""
    if sensor.source == "config":
        return "The config says so."
    if sensor.source == "catalogue":
        return "It is a metric of a known exporter."
    name = SensorName.parse(sensor.name)
    if sensor.source == "name":
        return _of_name(sensor, name)
    if sensor.role == "temperature" and name.is_bare_part:
        return "Its name is only that of a part, and its readings are those of a warm part."
    return _OF_VALUES.get(sensor.role, "Its readings fit this role.")


def _of_name(sensor: Sensor, name: SensorName) -> str:
    if sensor.field:
        return "Its name is that of a known field of a GPU."
    if sensor.role == "other":
        return "Neither its name nor its readings show one of the other roles."
    if name.role() != sensor.role:
        if sensor.unit and replace(name, unit=sensor.unit).role() == sensor.role:
            return f"Its source gives the unit {sensor.unit}."
        return "Its name is that of a field of a GPU, and no rule knows that field."
    words = sorted(name.words)
    needed = [word for word in words if replace(name, words=name.words - {word}).role() != sensor.role]
    enough = [word for word in words if replace(name, words=frozenset({word}), unit=None).role() == sensor.role]
    if not (telling := needed or enough):
        return f"Its name ends in the unit {name.unit}." if name.unit else "Its name as a whole says so."
    return f"Its name says {' and '.join(f'“{word}”' for word in telling)}."
