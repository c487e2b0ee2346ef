"""This package defines what goes into and comes out of a pipeline, for both kinds of stream."""
