"""This package holds the types of notifier, each with its settings and the code that sends its notifications.

`registry` lists the types. `http` and `http_errors` are shared by the types that speak HTTP.
"""
