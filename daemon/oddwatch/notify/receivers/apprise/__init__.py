"""This package is the `apprise` notifier, which sends alerts to chat, mail and paging services through Apprise.

Apprise is slow to import and most configs never need it, so `notifier` imports the other modules only on demand.
"""
