"""This package reads records, which have one row for each event, such as a flight or a shipment.

A `Schema` turns the columns of files (`recording`) and of messages (`decoders`) into a `RecordBatch`.
"""
