"""This package subscribes and publishes to an MQTT broker."""
