"""This module implements systemd's sd_notify protocol, by which the daemon reports its state and feeds the watchdog."""

import logging
import os
import socket

log = logging.getLogger("oddwatch")


def notify(*assignments: str) -> None:
    """Send assignments such as `READY=1` to systemd in one datagram. Do nothing if systemd is not listening."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if address[:1] not in ("/", "@"):
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto("\n".join(assignments).encode(), "\0" + address[1:] if address[0] == "@" else address)
    except OSError as error:
        log.debug("cannot notify systemd: %s", error)


def watchdog_seconds() -> float | None:
    """Return how many seconds systemd's watchdog waits for a message, or None if it does not watch this process."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    if not microseconds.isdecimal() or os.environ.get("WATCHDOG_PID", str(os.getpid())) != str(os.getpid()):
        return None
    return int(microseconds) / 1e6 or None
