"""These tests guard what the configuration reference and the store need of the collectors' settings."""

import ast
import inspect
from itertools import pairwise

import pytest

from oddwatch_collectors.files.options import FileOptions
from oddwatch_collectors.registry import COLLECTORS
from oddwatch_collectors.relabel import Rules


def documented_fields(model):
    """Return the fields that this very class declares with a docstring."""
    body = ast.parse(inspect.getsource(model)).body[0].body
    return {
        field.target.id
        for field, following in pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(following, ast.Expr)
    }


@pytest.mark.parametrize("model", [Rules, *COLLECTORS.values()])
def test_every_key_has_a_docstring(model):
    for name in model.model_fields:
        owner = next(base for base in model.__mro__ if name in inspect.get_annotations(base))
        assert owner is FileOptions or name in documented_fields(owner)


def test_the_rules_keep_the_order_of_their_keys_since_digests_of_them_are_stored():
    assert " ".join(Rules.model_fields) == (
        "entity sensor unit labels topic metrics include exclude rename counters xnames"
    )
