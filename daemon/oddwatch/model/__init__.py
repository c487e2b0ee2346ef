"""This package defines the data types that every layer shares, such as step, sensor, finding and alert event."""
