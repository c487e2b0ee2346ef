"""This package gets readings into Oddwatch. It holds the collectors for each kind of source, the decoders of wire
formats, the readers of files, and the simulators.
"""
