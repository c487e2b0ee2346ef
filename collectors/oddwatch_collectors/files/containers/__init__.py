"""This package finds and opens files: folders, archives, compression and text encodings."""
