"""This package decodes and admits what senders and collectors deliver, and queues it for the journal.

A reading passes from a collector's sink or an HTTP route to `decode_worker`, which uses `decoder` and `admission`, and
from there through `queue` to the stream's journal writer.
"""
