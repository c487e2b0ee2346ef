"""Messages for a broker, and what a daemon's collectors made of them."""

import json


def reading(node, minute=0, topic="hpc/x"):
    return topic, json.dumps({"time": 1_700_000_100 + 60 * minute, "node": node, "temp": 40})


def collectors(live, key):
    """One figure of each collector in the config."""
    return [one[key] for one in live.status()["collectors"][1:]]
