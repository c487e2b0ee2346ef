"""This module posts what node_exporter says of a `WholeNodes` fleet to a running daemon."""

from tests.rig.whole_nodes import GIB, MEMORY, exposition, port, without


def step_texts(fleet, steps, change=lambda node, readings: None):
    """Yield the text of each of the fleet's next steps. Every node has a third port, which no one has cabled."""
    for _ in range(steps):
        text = ""
        for node in fleet.names:
            change(node, readings := fleet.healthy(node) | {port("state_id", "mlx5_2"): 1})
            text += exposition(readings, node, fleet.time_s)
        fleet.count += 1
        yield text


def post(live, fleet, steps, change=lambda node, readings: None, stream="cluster"):
    """Post the fleet's next steps, and wait until they are scored."""
    for text in step_texts(fleet, steps, change):
        live.ingest(text, stream, format="prometheus").raise_for_status()
    live.wait_for_steps(fleet.count, stream)


def three_faults(node, readings):
    """Take a DIMM from n01, half of a link's rate from n02, and a mount from n03."""
    if node == "n01":
        readings[MEMORY] = 472 * GIB
    elif node == "n02":
        readings[port("rate_bytes_per_second", "mlx5_1")] = 12.5e9
    elif node == "n03":
        without(readings, "/scratch")
