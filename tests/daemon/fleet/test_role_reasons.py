"""These tests check the sentences that say why a sensor has its role."""

from dataclasses import replace

import pytest

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.sensors.reasons import reason_for_role
from oddwatch.fleet.sensors.table import SensorTable

TABLE = SensorTable(FleetStream(name="cluster", sensor={"mine": {"role": "fan"}}))


@pytest.mark.parametrize(
    ("name", "unit", "traits", "role", "reason"),
    [
        ("cpu1_temp", None, (), "temperature", "Its name says “temp”."),
        ("Inlet Temp", None, (), "inlet", "Its name says “inlet”."),
        ("fan2_rpm", None, (), "fan", "Its name says “fan” and “rpm”."),
        ("meter_w", None, (), "power", "Its name ends in the unit W."),
        ("s17", "RPM", (), "fan", "Its source gives the unit RPM."),
        ("s17", None, (), "other", "Neither its name nor its readings"),
        ("mine", None, (), "fan", "The config says so."),
        ("fan1_ok", None, ("flag",), "state", "reads only 0 and 1"),
        ("s17", None, ("counts",), "counter", "keep rising"),
        ("temp_max", None, (), "limit", "its readings do not move"),
        ("02-CPU 1", None, ("warm",), "temperature", "those of a warm part"),
    ],
)
def test_the_reason_names_what_decided_the_role(name, unit, traits, role, reason):
    sensor = TABLE.describe(name, unit, frozenset(traits))
    assert sensor.role == role
    assert reason in reason_for_role(sensor)


def test_each_role_that_is_inferred_across_the_nodes_has_a_reason_of_its_own():
    unknown = TABLE.describe("s17")
    roles = ("inlet", "temperature", "fan", "power", "load", "other")
    assert len({reason_for_role(replace(unknown, role=role, source="values")) for role in roles}) == len(roles)
