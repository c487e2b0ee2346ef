"""Detectors: small rules, each named for its physical reason. The alert manager adds persistence."""

from oddwatch.fleet.detectors.base import GroupDetector, StreamDetector
from oddwatch.fleet.detectors.entropy_shift import EntropyShift
from oddwatch.fleet.detectors.fallback import FallbackOutlier
from oddwatch.fleet.detectors.fans import OddCooling, OddFan
from oddwatch.fleet.detectors.fleet_shift import FleetShift
from oddwatch.fleet.detectors.gpu_error import GpuError
from oddwatch.fleet.detectors.hot_part import HotPart
from oddwatch.fleet.detectors.limit import Limit
from oddwatch.fleet.detectors.lost_part import LostPart
from oddwatch.fleet.detectors.narrow_link import NarrowLink
from oddwatch.fleet.detectors.sensor_fault import SensorFault
from oddwatch.fleet.detectors.shape import ShapeChange
from oddwatch.fleet.detectors.silent import Silent
from oddwatch.fleet.detectors.slow_clock import SlowClock
from oddwatch.fleet.detectors.stopped_fan import StoppedFan
from oddwatch.fleet.detectors.stuck import FrozenController, StuckSensor
from oddwatch.fleet.detectors.warm_inlet import WarmInlet
from oddwatch.fleet.detectors.weak_gpu import WeakGpu

STREAM_DETECTORS: list[type[StreamDetector]] = [Silent, SensorFault, Limit, GpuError]
GROUP_DETECTORS: list[type[GroupDetector]] = [
    FleetShift,
    EntropyShift,
    HotPart,
    WarmInlet,
    OddFan,
    OddCooling,
    StoppedFan,
    WeakGpu,
    SlowClock,
    NarrowLink,
    LostPart,
    StuckSensor,
    FrozenController,
    FallbackOutlier,
    ShapeChange,
]
