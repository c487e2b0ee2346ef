"""This package decodes the `otlp` format: OpenTelemetry's metrics, in protobuf or JSON."""
