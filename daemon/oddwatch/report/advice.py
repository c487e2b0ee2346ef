"""This module keeps the old import path of `advice`."""

from oddwatch.report.rule_catalogue import advice as advice
