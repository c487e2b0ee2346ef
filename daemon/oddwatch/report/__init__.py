"""This package renders self-contained HTML reports, and ranks nodes by health, from frames and alert events."""
