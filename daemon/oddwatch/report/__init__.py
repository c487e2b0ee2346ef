"""Pages that stand alone, their charts and the health ranking, all from frames and alert events."""
