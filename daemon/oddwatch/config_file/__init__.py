"""This package reads and validates a whole config file.

It is a layer above `oddwatch.config`, which has the models of single tables, because it also needs the settings of
each type of notifier, and those are defined beside the code that sends.
"""
