"""What each sensor is, which of its readings are true, and how often it is polled."""
