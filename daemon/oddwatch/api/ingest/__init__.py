"""These routes receive readings over HTTP, in each protocol that senders speak."""
