"""The entropy of each sensor across a set of entities."""

import numpy as np

from oddwatch.model.clock import Wait
from oddwatch.model.sensor import Sensor
from oddwatch.model.stored import stored
from oddwatch_collectors.times import MINUTE_S
from oddwatch_scoring import StreamingEntropy, zscores
from oddwatch_scoring.arrays import Floats
from oddwatch_scoring.robust import resolution

_HALF_LIFE = Wait(15 * MINUTE_S, 3)


@stored("sensor_entropy", "estimates")
class SensorEntropy:
    """A sensor's bins are sized when it is first seen."""

    def __init__(self) -> None:
        self.estimates: dict[str, StreamingEntropy] = {}

    @property
    def bits(self) -> dict[str, float]:
        return {name: round(estimate.bits, 6) for name, estimate in self.estimates.items()}

    def update(self, seconds: float, sensors: list[Sensor], values: Floats) -> None:
        known, seconds = {}, max(seconds, 1)
        for sensor, column in zip(sensors, values.T, strict=True):
            if sensor.name in self.estimates:
                known[sensor.name] = self.estimates[sensor.name]
            elif not np.isnan(column).all():
                known[sensor.name] = StreamingEntropy(_bin_width(sensor, column))
            else:
                continue
            known[sensor.name].half_life = _HALF_LIFE.at(seconds) / seconds
            known[sensor.name].update(column)
        self.estimates = known


def _bin_width(sensor: Sensor, column: Floats) -> float:
    if sensor.kind in ("temperature", "ambient"):
        return 1.0
    scores = zscores(column[:, None])
    least = max(float(resolution(column[:, None])[0]), 0.01 * abs(float(scores.location[0])))
    return max(least, float(scores.scale[0]) / 4)
