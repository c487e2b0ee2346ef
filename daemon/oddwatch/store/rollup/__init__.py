"""This package aggregates old steps into wider buckets, and reads steps and buckets alike."""
