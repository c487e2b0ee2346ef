"""From readings to frames and alert events, with no I/O and no clock: time is an argument."""
