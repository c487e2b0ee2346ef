"""This module makes `python -m oddwatch` run the `oddwatch` command."""

from oddwatch.cli import main

main()
