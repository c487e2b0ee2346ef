"""Peer groups that are scored by Ray's actors. Only `cluster` imports Ray, and only when it connects."""
