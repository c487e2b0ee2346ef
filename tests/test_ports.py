"""These tests cover the choice of ports, on which every test that starts a program depends."""

import socket

import pytest

from tests.rig import ports
from tests.rig.ports import PortPicker, free_port


def test_no_port_is_picked_twice_by_one_worker_or_by_two(monkeypatch):
    # A picker binds each port for a moment, so these pickers must keep off the ports of the real workers.
    monkeypatch.setattr(ports, "PORTS", [free_port() for _ in range(30)])
    pickers = [PortPicker(worker, workers=3) for worker in range(3)]
    picked = [picker.pick() for picker in pickers for _ in range(10)]
    assert len(set(picked)) == len(picked)
    assert set(picked) == set(ports.PORTS)


def test_a_port_in_use_is_passed_over(monkeypatch):
    port = free_port()
    monkeypatch.setattr(ports, "PORTS", range(port, port + 1))
    picker = PortPicker(0, workers=1)
    with socket.create_server(("127.0.0.1", port)), pytest.raises(OSError, match="is free"):
        picker.pick()
    assert picker.pick() == port
