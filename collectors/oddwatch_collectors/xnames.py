"""This module maps xnames, HPE Cray's names for places in a machine such as x1000c0s3b0n1, to host names."""

import re
from collections import defaultdict
from pathlib import Path

from oddwatch_collectors.errors import InputError, quote
from oddwatch_collectors.files.inventory import read_inventory

_NODE = re.compile(r"((x\d+c\d+s\d+b\d+)n\d+)(.*)")
_ZEROS = re.compile(r"(?<!\d)0+(?=\d)")
_PARTS = {"a": "Accelerator", "p": "CPU", "d": "DIMM"}


def _normal(xname: str) -> str:
    return _ZEROS.sub("", xname.lower())


class Xnames:
    """`Xnames` looks up hosts in a table with a node column and an xname column, which may be the inventory.

    A table that cannot be used raises InputError.
    """

    def __init__(self, path: Path | None) -> None:
        self._hosts: dict[str, str] = {}
        if path is None:
            return
        for host, labels in read_inventory(path).items():
            if (xname := _normal(labels.get("xname", ""))) and self._hosts.setdefault(xname, host) != host:
                raise InputError(f"{path}: {quote(xname)} is listed for {quote(self._hosts[xname])} and {quote(host)}")
        if not self._hosts:
            raise InputError(f"{path}: no node has a value in a column named xname")
        served = defaultdict(list)
        for xname, host in self._hosts.items():
            if node := _NODE.fullmatch(xname):
                served[node[2]].append(host)
        # An air-cooled server reports under the name of its controller.
        self._hosts = {controller: hosts[0] for controller, hosts in served.items() if len(hosts) == 1} | self._hosts

    def locate(self, location: str) -> tuple[str, str]:
        """Return the node at an xname, by its host name if that is known, and the part that the xname names, if any."""
        xname = _normal(location)
        if xname in self._hosts or not (node := _NODE.fullmatch(xname)):
            return self._hosts.get(xname, location), ""
        return self._hosts.get(node[1], node[1]), _PARTS.get(node[3][:1], node[3][:1]) + node[3][1:]
