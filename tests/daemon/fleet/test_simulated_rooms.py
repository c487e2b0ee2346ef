"""These tests guard the accuracy of the default rules on the project's own simulator, and need nothing from ../shared.

Each room has one kind of hardware, and every fault that this hardware can have is injected into two of its nodes.
"""

from typing import NamedTuple

import numpy as np
import pytest

from oddwatch_collectors.simulators.hardware import AIR, GPU, LIQUID, OLDER
from tests.rig.room import Room, minute_of

NODE_COUNT, STEP_S, SEED = 96, 300, 23
FIRST_ONSET_MINUTES, ONSET_GAP_MINUTES, RAMP_MINUTES, DEADLINE_MINUTES = 180, 5, 180, 300

FAULTS = (
    "heatsink", "dust", "hot_inlet", "fan_stop", "fan_slow", "fans_pegged", "capped", "lost_gpu", "stuck", "frozen",
    "silent", "nonsense",
)  # fmt: skip
GRADUAL_FAULTS = {"heatsink", "dust", "hot_inlet", "fan_slow", "capped"}
"""These faults have a size. In their second node they grow slowly, so that the delay there depends on the margins."""
FAN_FAULTS = {"fan_stop", "fan_slow", "fans_pegged", "nonsense"}
GPU_FAULTS = {"capped", "lost_gpu"}


class Injection(NamedTuple):
    fault: str
    node: str
    onset_minutes: int
    ramp_minutes: int


def faults_of(hardware):
    """Return the simulator's faults, without those that strike a part which this hardware lacks."""
    impossible = set()
    if not hardware.top_rpm:
        impossible |= FAN_FAULTS
    if hardware.family != "gpu":
        impossible |= GPU_FAULTS
    return [fault for fault in FAULTS if fault not in impossible]


def plan_injections(hardware, nodes):
    """Return two injections of each fault, each in a node of its own and a step after the one before."""
    faults = [(fault, 0) for fault in faults_of(hardware)]
    faults += [(fault, RAMP_MINUTES if fault in GRADUAL_FAULTS else 0) for fault in faults_of(hardware)]
    chosen = np.random.default_rng(SEED).choice(nodes, len(faults), replace=False).tolist()
    return [
        Injection(fault, node, FIRST_ONSET_MINUTES + number * ONSET_GAP_MINUTES, ramp_minutes)
        for number, ((fault, ramp_minutes), node) in enumerate(zip(faults, chosen, strict=True))
    ]


def measure(hardware):
    """Score a room. Return each injection's delay in minutes, or None if it was missed, and the false namings."""
    room = Room(STEP_S, {hardware: NODE_COUNT}, SEED)
    injections = plan_injections(hardware, room.simulated.names[hardware])
    for injection in injections:
        room.ail(injection.fault, injection.node, injection.onset_minutes, injection.ramp_minutes)
    room.run(injections[-1].onset_minutes + DEADLINE_MINUTES + 1)

    first_named = {}
    for event in room.pages:
        for node in event.entities or ["the whole fleet"]:
            first_named.setdefault(node, minute_of(event))
    delays = {}
    for injection in injections:
        delay = first_named.get(injection.node, np.inf) - injection.onset_minutes
        delays[injection] = delay if 0 <= delay <= DEADLINE_MINUTES else None
    onsets = {injection.node: injection.onset_minutes for injection in injections}
    return delays, [node for node, minute in first_named.items() if minute < onsets.get(node, np.inf)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hardware", "injected", "least_caught", "longest_mean_delay_minutes"),
    [(AIR, 20, 20, 41), (OLDER, 20, 20, 40), (GPU, 24, 23, 40), (LIQUID, 12, 12, 74)],
    ids=["air", "older", "gpu", "liquid"],
)
def test_faults_are_named_promptly_and_no_healthy_node_is(hardware, injected, least_caught, longest_mean_delay_minutes):
    """The counts are those measured, and the delays are 2 minutes above. The one miss is a GPU's stuck sensor."""
    delays, falsely_named = measure(hardware)
    caught = {injection: delay for injection, delay in delays.items() if delay is not None}
    assert falsely_named == []
    assert len(delays) == injected
    assert len(caught) >= least_caught, delays.keys() - caught.keys()
    assert {injection.fault for injection in caught} == set(faults_of(hardware))
    assert np.mean(list(caught.values())) <= longest_mean_delay_minutes, caught
