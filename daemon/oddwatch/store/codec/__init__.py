"""This package turns stored objects, readings and frames into bytes and back."""
