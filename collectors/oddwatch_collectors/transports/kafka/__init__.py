"""This package reads topics from Kafka."""
