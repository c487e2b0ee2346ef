"""This package decodes Prometheus's text format, query replies and remote write."""
