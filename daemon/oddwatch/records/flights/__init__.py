"""This package follows live flight updates, and finds disruptions before the flights have finished.

The *board* is the table of flights around the present, with one row for each flight as its latest update left it.
"""
