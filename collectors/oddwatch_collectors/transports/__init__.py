"""This package holds the collectors, each of which moves messages from one kind of source into a stream."""
