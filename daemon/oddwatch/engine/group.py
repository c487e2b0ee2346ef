"""Score one peer group. Groups share no state."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from oddwatch.config.fleet import FleetStream
from oddwatch.detectors import GROUP_DETECTORS
from oddwatch.detectors.view import GroupView
from oddwatch.engine.frame import QUANTILES, Plot
from oddwatch.engine.plots import choose_plots
from oddwatch.engine.shapes import Pair, Shapes
from oddwatch.sensors.table import Sensor
from oddwatch.terms.roster import Roster
from oddwatch_scoring import StreamingEntropy, outliagnostics, zscores
from oddwatch_scoring.arrays import Floats, Ints, Mask, regrid
from oddwatch_scoring.peers import compare_peers
from oddwatch_scoring.residuals import ResidualModel
from oddwatch_scoring.robust import column_quantiles, resolution

_ENTROPY_HALF_LIFE = 3
_RESOLUTION_ROWS = 2000
_TWO_THREADS = 3000
"""A group of this many is worth a second thread."""
_FAMILIES = {"fan": 0, "temperature": 1}


@dataclass(frozen=True, slots=True)
class GroupScores:
    view: GroupView
    z: Floats
    plots: list[Plot]
    quantiles: dict[str, list[float]]


class SensorEntropy:
    """An entropy estimate for each sensor, whose bins are sized when the sensor is first seen."""

    def __init__(self) -> None:
        self.estimates: dict[str, StreamingEntropy] = {}

    def update(self, sensors: list[Sensor], values: Floats) -> dict[str, float]:
        known = {}
        for sensor, column in zip(sensors, values.T, strict=True):
            if sensor.name in self.estimates:
                known[sensor.name] = self.estimates[sensor.name]
            elif not np.isnan(column).all():
                known[sensor.name] = StreamingEntropy(_bin_width(sensor, column), _ENTROPY_HALF_LIFE)
            else:
                continue
            known[sensor.name].update(column)
        self.estimates = known
        return {name: round(estimate.bits, 6) for name, estimate in known.items()}


def _bin_width(sensor: Sensor, column: Floats) -> float:
    if sensor.kind in ("temperature", "ambient"):
        return 1.0
    scores = zscores(column[:, None])
    least = max(float(resolution(column[:, None])[0]), 0.01 * abs(float(scores.location[0])))
    return max(least, float(scores.scale[0]) / 4)


class PeerGroup:
    def __init__(self, name: str, stream: FleetStream, *, plots: bool) -> None:
        self.name = name
        self._stream, self._plotted = stream, plots
        self.entities = Roster()
        self.rows: Ints = np.empty(0, np.int64)
        """Where the members stand in the stream's roster."""
        self._racks: dict[str, Ints] = {}
        self.steps = np.empty(0)
        """Each sensor's resolution."""
        self.coverage = np.empty(0)
        self.model = ResidualModel()
        self.entropy = SensorEntropy()
        self.shapes = Shapes()
        self.detectors = {make.kind: make() for make in GROUP_DETECTORS}

    def realign(self, rows: Ints, names: list[str], labels: list[dict[str, str]], columns: Ints) -> None:
        self.rows = rows
        self.model.realign(self.entities.become(names), columns)
        self.steps = regrid(self.steps, np.nan, columns)
        self.coverage = regrid(self.coverage, np.nan, columns)
        racks: dict[str, list[int]] = {}
        for row, own in enumerate(labels):
            if "rack" in own:
                racks.setdefault(own["rack"], []).append(row)
        self._racks = {rack: np.array(members) for rack, members in racks.items()}

    def score(self, time: int, sensors: list[Sensor], values: Floats, hold: Mask, budget: float) -> GroupScores:
        """`budget` is the seconds that scagnostics may take."""
        sample = values[:: 1 + len(values) // _RESOLUTION_ROWS]
        self.steps = np.fmin(self.steps, resolution(sample))
        families = np.array([_FAMILIES.get(s.kind, -1) + 2 * (s.kind == "fan" and s.unit == "%") for s in sensors])
        # The two halves share no state, and spend most of their time in kernels that hold no GIL.
        with ThreadPoolExecutor(1) as beside:
            described = beside.submit(self._describe, sensors, values, budget) if len(values) >= _TWO_THREADS else None
            peers = compare_peers(values, self.steps, families)
            residuals = self.model.update(values, peers, hold)
        fresh, plots, z = described.result() if described else self._describe(sensors, values, budget)
        view = GroupView(
            time=time,
            name=self.name,
            entities=self.entities,
            racks=self._racks,
            sensors=sensors,
            values=values,
            held=hold,
            peers=peers,
            residuals=residuals,
            entropy=self.entropy.update(sensors, values),
            shapes=self.shapes.measures,
            fresh_shapes=set(fresh),
            fence=self._stream.fence,
            accept_after=round(self._stream.accept_after * 1000),
        )
        bands = zip(sensors, column_quantiles(values, QUANTILES).T.tolist(), strict=True)
        quantiles = {sensor.name: [float(f"{q:.6g}") for q in band] for sensor, band in bands if not np.isnan(band[0])}
        return GroupScores(view, z, plots, quantiles)

    def _describe(self, sensors: list[Sensor], values: Floats, budget: float) -> tuple[list[Pair], list[Plot], Floats]:
        """The pairs whose shapes were measured, the plots, and the glyphs' z-scores."""
        usable = self._usable(values)
        columns = {s.name: np.ascontiguousarray(c) for s, c, u in zip(sensors, values.T, usable, strict=True) if u}
        fresh = self.shapes.update(columns, budget)
        return fresh, self._plots(sensors, values, usable), zscores(values, floor=self.steps).z

    def _usable(self, values: Floats) -> list[bool]:
        """The sensors that most entities report."""
        counts = (~np.isnan(values)).sum(axis=0)
        if counts.any():
            # Smoothed, so that one patchy step does not change which plots there are.
            share = counts / counts.max()
            self.coverage = np.where(np.isnan(self.coverage), share, 0.8 * self.coverage + 0.2 * share)
        return [bool(share > 0.5) for share in self.coverage]

    def _plots(self, sensors: list[Sensor], values: Floats, usable: list[bool]) -> list[Plot]:
        plots = []
        for columns in choose_plots(sensors, usable, self._stream.plots) if self._plotted else ():
            norm = self._stream.norm if len(columns) > 2 else 2.0
            result = outliagnostics(values[:, columns], self._stream.fence, norm=norm)
            rows = np.flatnonzero(result.influence)
            rows = rows[np.argsort(result.influence[rows], kind="stable")].tolist()
            influence = {self.entities.names[row]: float(f"{result.influence[row]:.6g}") for row in rows}
            names = [sensors[column].name for column in columns]
            plots.append(Plot(names, round(result.score, 6), result.n_bins, influence, self.name))
        return plots
