"""This module derives subclasses of Apprise's classes whose methods use substitutes for some global names.

An Apprise service calls `requests.post` or `smtplib.SMTP` through the globals of its module, and has no hook for
another client. A subclass made here runs the same code with other globals, so no library's class or module is changed.
"""

from collections.abc import Iterable
from types import CodeType, FunctionType
from typing import Any


class Subclasser:
    """`Subclasser` makes and caches the subclasses for one set of substitutes."""

    def __init__(self, substitutes: dict[str, Any]) -> None:
        """`substitutes` maps a global name, such as `requests`, to the object that the methods use in its place."""
        self._substitutes = substitutes
        self._subclasses: dict[type, type] = {}

    def subclass(self, original: type) -> type:
        """Return the subclass of `original`, or `original` itself if none of its methods uses a substituted name."""
        if original not in self._subclasses:
            self._subclasses[original] = self._derive(original)
        return self._subclasses[original]

    def _derive(self, original: type) -> type:
        members: dict[str, Any] = {}
        for name, member in vars(original).items():
            if isinstance(member, property) and self._is_affected(member.fget):
                members[name] = member.getter(self._copy(member.fget))
            elif self._is_affected(member):
                members[name] = self._copy(member)
        # A parent's subclass comes just before that parent in the method order, so `super()` reaches the copies too.
        parents = [self.subclass(base) for base in original.__bases__ if self.subclass(base) is not base]
        if not members and not parents:
            return original
        return type(original.__name__, (original, *parents), members | {"__module__": original.__module__})

    def _is_affected(self, member: object) -> bool:
        return isinstance(member, FunctionType) and _uses_any(member.__code__, self._substitutes)

    def _copy(self, method: Any) -> FunctionType:
        namespace = method.__globals__ | self._substitutes
        copy = FunctionType(method.__code__, namespace, method.__name__, method.__defaults__, method.__closure__)
        copy.__kwdefaults__ = method.__kwdefaults__
        return copy


def _uses_any(code: CodeType, names: Iterable[str]) -> bool:
    """Return whether a function's code, or code that is nested in it, refers to any of the names."""
    if any(name in code.co_names for name in names):
        return True
    return any(_uses_any(inner, names) for inner in code.co_consts if isinstance(inner, CodeType))
