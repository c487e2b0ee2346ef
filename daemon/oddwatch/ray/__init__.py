"""This package scores a fleet's peer groups in Ray's actors, and builds rollups in Ray's tasks.

Only `cluster` imports Ray, and only when it connects.
"""
