"""This package follows live flight updates, and finds disruptions before the flights have finished."""
