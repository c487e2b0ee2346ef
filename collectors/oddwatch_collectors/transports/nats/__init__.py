"""This package subscribes to subjects on NATS."""
