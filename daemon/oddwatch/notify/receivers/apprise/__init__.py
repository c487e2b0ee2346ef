"""This package sends notifications to chat and mail services through Apprise."""
