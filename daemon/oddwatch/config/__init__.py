"""This package declares the tables of the TOML config file as pydantic models, which validate it."""
