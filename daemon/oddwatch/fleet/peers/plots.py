"""Which sensors to score together."""

from itertools import zip_longest

from oddwatch.model.sensor import Sensor

_MAX_PAIRS = 8
_MAX_DIMENSIONS = 32


def choose_plots(sensors: list[Sensor], usable: list[bool], configured: list[list[str]]) -> list[list[int]]:
    """Lists of columns. `usable` marks the sensors that most entities report.

    Unless plots are configured, each hot part is paired with a fan, which should answer it, then the rest
    with each other, and one last plot holds them all.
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
    pairs += map(list, zip_longest(rest[::2], rest[1::2], fillvalue=columns[columns[0] == rest[-1]] if rest else 0))
    return [*pairs[:_MAX_PAIRS], columns[:_MAX_DIMENSIONS]]
