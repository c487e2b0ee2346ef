"""This package tracks which nodes and sensors a stream has, and what they are called."""
