"""This module chooses the sets of sensors whose scatter plots are scored for outliers and drawn on the dashboard."""

from oddwatch.model.sensor import Sensor

_MAX_PAIRS = 8
_MAX_DIMENSIONS = 32


def choose_plots(sensors: list[Sensor], usable: list[bool], configured: list[list[str]]) -> list[list[int]]:
    """Return the columns of each plot. `usable` marks the sensors that most entities report.

    Unless plots are configured, each hot part is paired with a fan, which should respond to its heat. The other
    sensors are paired with each other, and a last plot holds them all.
    """
    if configured:
        column = {sensor.name.lower(): index for index, sensor in enumerate(sensors)}
        column |= {sensor.name: index for index, sensor in enumerate(sensors)}
        plots = [[column.get(name, column.get(name.lower(), -1)) for name in plot] for plot in configured]
        return [plot for plot in plots if -1 not in plot]
    columns = [index for index in range(len(sensors)) if usable[index] and sensors[index].is_plotted]
    if len(columns) <= 2:
        return [columns] if columns else []
    hot = [index for index in columns if sensors[index].kind == "temperature"]
    fans = [index for index in columns if sensors[index].kind == "fan"]
    pairs = [[part, fan] for part, fan in zip(hot, fans, strict=False)]
    rest = [index for index in columns if not any(index in pair for pair in pairs)]
    if len(rest) % 2:
        # The odd column is paired with the first column, or with the second if it is itself the first.
        rest.append(columns[1] if rest[-1] == columns[0] else columns[0])
    pairs += map(list, zip(rest[::2], rest[1::2], strict=True))
    return [*pairs[:_MAX_PAIRS], columns[:_MAX_DIMENSIONS]]
