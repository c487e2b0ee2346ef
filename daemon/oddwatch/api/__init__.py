"""This package is the daemon's HTTP and websocket interface. `app.py` assembles it from the routes."""
