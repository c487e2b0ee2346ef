"""This package gives each tagged series a number, a node and a sensor name, and finds that number again quickly."""
