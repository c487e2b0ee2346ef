"""This package decodes and admits what senders and collectors deliver, and queues it for the journal."""
