"""This module computes what the dashboard draws of one peer group at one step. No alert depends on it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.peers.plots import choose_plots
from oddwatch.fleet.sensors.causes import SensorCauses
from oddwatch.model.frame import QUANTILES, Plot
from oddwatch.model.sensor import with_role
from oddwatch_scoring import outliagnostics, zscores
from oddwatch_scoring.arrays import Floats
from oddwatch_scoring.robust import column_quantiles

_MAX_Z_SIGMAS = 1e6
"""Z-scores are clipped to this size, so that they stay finite as float32."""


@dataclass(frozen=True, slots=True)
class GroupSummary:
    """A `GroupSummary` holds each reading's z-score among its peers, the group's plots, and each sensor's quantiles."""

    z: NDArray[np.float32]
    plots: list[Plot]
    quantiles: dict[str, list[float]]


def summarise_group(
    stream: FleetStream, group: str, entities: list[str], causes: SensorCauses, values: Floats, resolutions: Floats
) -> GroupSummary:
    """Return the summary of a group's readings. No sensor's spread is taken to be less than its resolution."""
    sensors = causes.sensors
    plots = []
    for columns in choose_plots(sensors, causes.usable, stream.plots):
        result = outliagnostics(values[:, columns], stream.fence, norm=stream.norm if len(columns) > 2 else 2.0)
        rows = np.flatnonzero(result.influence)
        rows = rows[np.argsort(result.influence[rows], kind="stable")].tolist()
        influence = {entities[row]: float(f"{result.influence[row]:.6g}") for row in rows}
        plots.append(Plot([sensors[c].name for c in columns], round(result.score, 6), result.n_bins, influence, group))
    levels = column_quantiles(values, QUANTILES)
    bands = zip(sensors, levels.T.tolist(), strict=True)
    quantiles = {sensor.name: [float(f"{q:.6g}") for q in band] for sensor, band in bands if not np.isnan(band[0])}
    z = zscores(values, levels[QUANTILES.index(0.5)], floor=resolutions).z
    z[:, with_role(sensors, "error")] = np.nan
    return GroupSummary(np.clip(z, -_MAX_Z_SIGMAS, _MAX_Z_SIGMAS).astype(np.float32), plots, quantiles)
