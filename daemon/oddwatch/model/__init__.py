"""The words that every layer shares: step, sensor, roster, wait, finding, event and stored record."""
