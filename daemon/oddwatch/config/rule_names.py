"""This module checks the rule names in a config, against the list that the config's reader provides.

The rules are defined in higher layers, so `load_config` puts a function that lists them into the validation context.
"""

from typing import Annotated

from pydantic import AfterValidator, ValidationInfo


def _check_rule_name(name: str, info: ValidationInfo) -> str:
    list_rules = (info.context or {}).get("list_rules")
    if list_rules and name not in (names := list_rules()):
        raise ValueError(f"must be one of {', '.join(map(repr, names))}")
    return name


RuleName = Annotated[str, AfterValidator(_check_rule_name)]
