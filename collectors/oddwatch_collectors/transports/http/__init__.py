"""This package polls exporters, Prometheus servers and Redfish controllers over HTTP."""
