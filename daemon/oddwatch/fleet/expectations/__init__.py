"""What each sensor of a peer group should read, and how far it is from that. Detectors decide what matters."""
