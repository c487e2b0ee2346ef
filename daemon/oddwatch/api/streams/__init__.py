"""These routes serve the present state and the history of each stream."""
