"""These tests check the GPU exporters' series in every format that carries them, and the agent's use of nvidia-smi."""

import json
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from oddwatch_collectors.agent.nvidia_smi import NvidiaSmi
from oddwatch_collectors.collector import Message
from oddwatch_collectors.errors import InputError
from tests.collectors.formats.test_formats import NOW, THEN, Read, remote_write
from tests.rig.needs import shared

TEMP = "DCGM_FI_DEV_GPU_TEMP"


def line(metric, value, **labels):
    return f"{metric}{{{','.join(f'{key}={json.dumps(text)}' for key, text in labels.items())}}} {value}\n"


def test_the_real_samples():
    read = Read("prometheus", shared("data/formats/gpu/dcgm-8xh100.prom").read_bytes())
    assert (read.refused, {node for node, _ in read.values}) == ([], {"gpu-node-1"})
    assert read.values["gpu-node-1", "DCGM_FI_DEV_POWER_USAGE_0_nvidia0"] == 113.611
    assert read.labels == {"gpu-node-1": {"gpu_model": "NVIDIA H100 80GB HBM3"}}
    old = Read("prometheus", ("n1", shared("data/formats/gpu/amd-exporter-mini.prom").read_bytes()))
    assert old.values == {("n1", "gpu_average_package_power_0"): 41, ("n1", "gpu_power_usage_0"): 41} | {
        ("n1", "gpu_usage_0"): 0
    }


@pytest.mark.parametrize(
    ("labels", "node"),
    [
        ({"Hostname": "g1"}, "g1"),
        ({"hostname": "g1"}, "g1"),
        ({"Hostname": "g1", "instance": "10.0.0.7:9400"}, "g1"),
        ({"Hostname": "g1", "instance": "[fd00::7]:9400"}, "g1"),
        ({"Hostname": "g1.example", "instance": "g1:9400"}, "g1"),
        ({"hostname": "0a1b2c3d4e5f", "instance": "g1:9400"}, "g1"),
        ({"Hostname": "nvidia-dcgm-exporter-x7k2p", "instance": "10.0.0.7:9400"}, "10.0.0.7"),
    ],
)
def test_the_host(labels, node):
    assert Read("prometheus", line(TEMP, 50, gpu="3", **labels)).values == {(node, f"{TEMP}_3"): 50}
    assert Read("prometheus", line(TEMP, 50, gpu="3", at="x", **labels), entity="at").values == {("x", f"{TEMP}_3"): 50}


def encoded(form, series):
    if form == "prometheus":
        return "".join(line(TEMP, value, **labels) for labels, value in series)
    if form == "remote_write":
        return remote_write(*(({"__name__": TEMP} | labels, THEN, float(value)) for labels, value in series))
    if form == "influx":
        tags = [(",".join(f"{key}={text}" for key, text in labels.items()), value) for labels, value in series]
        return "\n".join(f"{TEMP},{text} value={value}" for text, value in tags)
    result = [{"metric": {"__name__": TEMP} | labels, "value": [THEN / 1000, str(value)]} for labels, value in series]
    return json.dumps({"status": "success", "data": {"resultType": "vector", "result": result}})


@pytest.mark.parametrize("form", ["prometheus", "remote_write", "prometheus_query", "influx"])
def test_labels_come_and_go_and_a_gpu_counts_once(form):
    gpu, read = {"gpu": "0", "Hostname": "g1", "UUID": "GPU-a"}, Read(form)
    for more in (
        [{}],
        [{"hpc_job": "1"}, {"hpc_job": "2"}],
        [{"pod": "p", "namespace": "n", "DCGM_FI_DRIVER_VERSION": "580", "UUID": "GPU-b"}],
        [{"GPU_I_PROFILE": "1g.10gb", "GPU_I_ID": str(n)} for n in range(7)],
    ):
        payload = encoded(form, [(gpu | labels, 60) for labels in more])
        assert read.then(payload).values == {("g1", f"{TEMP}_0"): 60}
        again = Message(payload if isinstance(payload, bytes) else payload.encode(), NOW)
        assert read.decoder.decode([again], print).size() == 1


def test_instances_and_partitions_add_nothing_to_their_card():
    amd = {"hostname": "g1", "serial_number": "s", "card_model": "MI300X"}
    read = Read(
        "prometheus",
        line("DCGM_FI_PROF_GR_ENGINE_ACTIVE", 1, gpu="0", Hostname="g2", GPU_I_ID="1")
        + line("DCGM_EXP_XID_ERRORS_COUNT", 1, gpu="0", Hostname="g2", xid="79", window_size_in_ms="300000")
        + line("amd_gpu_power_usage", 600, gpu_id="0", gpu_partition_id="0", **amd)
        + line("amd_gpu_power_usage", 0, gpu_id="1", gpu_partition_id="1", **amd)
        + line("amd_gpu_hbm_temperature", 70, gpu_id="0", hbm_index="0", **amd)
        + line("amd_gpu_hbm_temperature", 61, gpu_id="0", hbm_index="1", **amd)
        + line("amd_gpu_clock", 2100, gpu_id="0", clock_type="system", clock_index="0", **amd)
        + line("amd_gpu_clock", 29, gpu_id="0", clock_type="video", clock_index="9", **amd)
        + line("amd_gpu_ecc_correct_sdma", 0, gpu_id="0", **amd)
        + line("pcie_replay_count", 4, gpu_id="0", **amd),
    )
    assert read.values == {
        ("g2", "DCGM_EXP_XID_ERRORS_COUNT_xid79_0"): 1,
        ("g1", "amd_gpu_power_usage_0"): 600,
        ("g1", "amd_gpu_hbm_temperature_0"): 70,
        ("g1", "amd_gpu_clock_system_0"): 2100,
        ("g1", "gpu_pcie_replay_count_0"): 4,
    }


_TAILS = st.lists(st.sampled_from([*"0123456789.-+e \t\r}x#", " 1700000000000", "NaN", " 58"]), max_size=6).map("".join)


@given(st.sampled_from(['m{host="a"}', 'm {host="a",x="}\\""}', "m", '{"m",host="a"}']), _TAILS)
def test_a_line_is_read_the_same_once_its_series_is_known(head, tail):
    first = Read("prometheus", ("n", head + tail))
    later = Read("prometheus", ("n", f"{head} 1")).then(("n", head + tail))
    assert (later.values, later.times, later.refused) == (first.values, first.times, first.refused)


def smi(tmp_path, script, timeout=20):
    (program := tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\n{script}\n")
    program.chmod(0o755)
    return NvidiaSmi(str(program), timeout)


@pytest.mark.parametrize("name", ["h100", "h100-mig", "l40s"])
def test_nvidia_smi_on_real_output(tmp_path, name):
    fields = smi(tmp_path, f"cat '{shared(f'data/formats/gpu/nvidia-smi-{name}.csv')}'").read()
    assert {"gpu0_temp", "gpu0_power_watts", "gpu0_sm_clock", "gpu0_clock_throttle_reasons"} <= fields.keys()
    assert ("gpu0_util_percent" in fields) == ("mig" not in name)
    assert not any(value for key, value in fields.items() if key.endswith(("lost", "hung", "failed", "failure")))


@pytest.mark.parametrize(
    ("output", "raised"),
    [
        ("index, temperature.gpu\n0, 40\n1, [GPU is lost]", {"gpu1_lost"}),
        ("index, temperature.gpu, fan.speed [%]\n0, ERR!, 30 %\n1, 40, [Unknown Error]", {"gpu0_lost"}),
        ("index, power.draw [W]\n2, [GPU requires reset]", {"gpu2_needs_reset"}),
        ("Unable to determine the device handle for GPU0000:20:00.0: Unknown Error", {"gpu_lost"}),
        ("Unable to determine the device handle for GPU2: 0000:41:00.0: Unknown Error\nindex\n0", {"gpu2_lost"}),
    ],
)
def test_nvidia_smi_reports_a_lost_gpu(tmp_path, output, raised):
    fields = smi(tmp_path, f"cat <<'END'\n{output}\nEND").read()
    assert {key for key, value in fields.items() if value == 1} == raised


def test_nvidia_smi_is_asked_only_what_its_driver_knows(tmp_path):
    refusal = "echo 'Field \"remapped_rows.failure\" is not a valid field to query.'; exit 2"
    reader = smi(
        tmp_path, f'case "$1" in *rows.failure*) {refusal};; esac; echo "index, temperature.gpu"; echo "0, 41"'
    )
    assert reader.read()["gpu0_temp"] == 41


def test_nvidia_smi_that_hangs_or_fails_is_a_reading_once_there_has_been_a_gpu(tmp_path):
    no_driver = "echo 'NVIDIA-SMI has failed'; exit 9"
    reader = smi(tmp_path, no_driver, timeout=2)
    with pytest.raises(InputError, match="found no GPU"):
        reader.read()
    smi(tmp_path, "exec sleep 60")
    assert reader.read() == {"gpu_smi_hung": 1}
    smi(tmp_path, no_driver)
    while (fields := reader.read())["gpu_smi_hung"]:
        time.sleep(0.02)
    assert fields["gpu_smi_failed"] == 1
