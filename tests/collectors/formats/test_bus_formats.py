"""These tests check Cray's events, LDMS's rows, and the order in which Kafka's partitions are read."""

import json

import pytest
from pydantic import ValidationError

from oddwatch.config.fleet import FleetStream
from oddwatch.fleet.sensors.table import SensorTable
from oddwatch_collectors.relabel import Rules
from oddwatch_collectors.transports.kafka.merge import PartitionMerge, PartitionMessage
from tests.collectors.formats.test_formats import NOW, THEN, Read


def event(kind, *sensors, seconds=20):
    defaults = {
        "Timestamp": f"2023-11-14T22:13:{seconds}.000000123Z",
        "Location": "x1000c0s3b0n1",
        "Value": "61.500000",
    }
    own = {"MessageId": f"CrayTelemetry.{kind}", "Oem": {"Sensors": [defaults | sensor for sensor in sensors]}}
    return json.dumps({"Context": "x1000c0s3b0", "Events": [own]})


@pytest.mark.parametrize(
    ("kind", "place", "expected"),
    [
        ("Temperature", {"PhysicalContext": "CPU", "Index": 0}, ("CPU0_Temperature", "temperature", "cpu0")),
        (
            "Temperature",
            {"ParentalContext": "CPU", "ParentalIndex": 1, "PhysicalContext": "VoltageRegulator", "Index": 2},
            ("CPU1_VR2_Temperature", "temperature", "vr2"),
        ),
        ("Temperature", {"PhysicalContext": "Intake"}, ("Intake_Temperature", "inlet", "")),
        ("Power", {"PhysicalContext": "Accelerator", "Index": 3}, ("Accelerator3_Power", "power", "gpu3")),
        ("Power", {"PhysicalContext": "INVALID", "PhysicalSubContext": "Input"}, ("Input_Power", "power", "")),
        ("Rotational", {"PhysicalContext": "Fan", "Index": 1, "SubIndex": 0}, ("Fan1_0_Rotational", "fan", "")),
        ("LiquidFlow", {"DeviceSpecificContext": "Secondary"}, ("Secondary_LiquidFlow", "flow", "coolant")),
    ],
)
def test_crays_sensors_get_names_that_the_sensor_table_understands(kind, place, expected):
    read = Read("cray", event(kind, place))
    (((node, name), value),) = read.values.items()
    sensor = SensorTable(FleetStream(name="s")).describe(name, read.units.get(name))
    assert (name, sensor.role, str(sensor.part)) == expected
    assert (node, value, read.times) == ("x1000c0s3b0n1", 61.5, {THEN})
    assert read.labels == {node: {"rack": "x1000", "chassis": "c0s3"}}


def test_crays_energy_becomes_power_and_a_bad_sensor_costs_no_other():
    bad = [{"Value": "high"}, {"Timestamp": "noon"}, {"Location": None}]
    read = Read("cray", event("Energy", *bad, {"Value": "1000"}), '{"Events": {"MessageId": "Alert.1.0"}}', "{}")
    assert read.refused == ["not_a_number", "bad_time", "no_entity", "no_readings", "malformed"]
    read.then(f'{{"metrics": {{"messages": [{event("Energy", {"Value": "5000"}, seconds=30)}]}}}}')
    assert (read.values, read.units) == ({("x1000c0s3b0n1", "Energy_rate"): 400}, {"Energy_rate": "W"})
    assert Read("cray", event("Power", {}), metrics=["Temperature"]).values == {}


def test_xnames_become_host_names(tmp_path):
    table = tmp_path / "nodes.csv"
    table.write_text("node,xname\nnid1,x1000c0s3b0n0\nnid2,X1000C0S03B0N1\nlogin,x3000c0s17b0n0\n")
    places = ["x1000c0s3b0n1", "x1000c0s3b0n0a2", "x3000c0s17b0", "x1000c0s3b0", "x1000c0s4b0n0"]
    read = Read("cray", event("Power", *({"Location": place} for place in places)), xnames=table)
    assert list(read.values) == [
        ("nid2", "Power"),
        ("nid1", "Accelerator2_Power"),
        ("login", "Power"),
        ("x1000c0s3b0", "Power"),
        ("x1000c0s4b0n0", "Power"),
    ]
    for text, why in [("node,rack\na,1\n", "column named xname"), ("node,xname\na,x1\nb,x1\n", "'a' and 'b'")]:
        table.write_text(text)
        with pytest.raises(ValidationError, match=why):
            Rules(xnames=table)


def test_ldms_rows():
    head = '{"timestamp":1700000000.000120,"producer":"n1","component_id":7,"job_id":9,'
    read = Read(
        "ldms",
        head + '"instance":"n1/sensors","rack":3,"temp":58,"fan":[900,-nan,inf],"odd":{}}',
        head + '"instance":"n1/net","netdev.name":"ib0","rx_bytes":1}',
        head + '"instance":"n1/gpu0","power":100}',
        head + '"instance":"n1/gpu1","power":200}',
    )
    expected = {
        "temp": 58,
        "fan_0": 900,
        "fan_2": float("inf"),
        "rx_bytes_ib0": 1,
        "power_gpu0": 100,
        "power_gpu1": 200,
    }
    assert read.values == {("n1", sensor): value for sensor, value in expected.items()}
    assert (read.times, read.labels, read.refused) == ({THEN}, {"n1": {"rack": "3"}}, ["not_a_number"])
    own = Read("ldms", '{"host":"n2","t":1,"u":2}', entity="host", metrics=["t"])
    assert (own.values, own.times) == ({("n2", "t"): 1}, {NOW})
    # Built with yyjson, LDMS writes its times as text.
    assert Read("ldms", '{"timestamp":"1700000000.000120","producer":"n1","t":1}').times == {THEN}
    junk = Read("ldms", '{"t":1}', b"\0\0\0\0\1avro", '{"producer":"a","ts":"noon"}', '{"producer":"a"}')
    assert junk.refused == ["no_entity", "malformed", "bad_time", "no_readings"]


def test_partitions_are_read_in_the_order_of_time_as_far_as_that_is_known():
    held = PartitionMerge()

    def add(partition, *times):
        held.add(partition, [PartitionMessage(0, time, b"x") for time in times])

    def take(behind, most=99):
        return [entry.time for _, entry in held.pop_earliest(behind, most, 99)]

    add("a", 1, 999, 4, 7, 8)
    assert take({"b"}) == []
    add("b", 2, 5)
    assert take({"b"}) == [1, 2, 999, 4, 5]
    add("b", 6, 9)
    assert (take(set(), 3), bool(held), take(set()), bool(held)) == ([6, 7, 8], True, [9], False)
