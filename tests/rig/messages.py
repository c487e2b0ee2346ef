"""This module makes messages for a broker, and reads what a daemon's collectors made of them."""

import json


def reading(node, minute=0, topic="hpc/x"):
    return topic, json.dumps({"time": 1_700_000_100 + 60 * minute, "node": node, "temp": 40})


def collectors(live, key):
    """Return one field of the status of each collector in the config."""
    return [one[key] for one in live.status()["collectors"][1:]]
