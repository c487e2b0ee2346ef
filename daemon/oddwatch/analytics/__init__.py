"""This package answers queries about a stream's stored records, its live flights and the trends of its readings.

The daemon does the aggregating, so that a browser never has to fetch all the data.
"""
