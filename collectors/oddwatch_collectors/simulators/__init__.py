"""This package makes up readings, jobs and flights for demos, tests and benchmarks.

The numbers in its models are chosen to look plausible. They are not measurements of any machine.
"""
