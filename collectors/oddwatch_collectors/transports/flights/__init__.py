"""This package polls public feeds of flights and airport status."""
