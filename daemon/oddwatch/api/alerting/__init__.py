"""These routes list alerts and incidents, and record what operators do about them."""
