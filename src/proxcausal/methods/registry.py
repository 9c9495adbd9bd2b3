"""From a method's name to the method."""

from pkgutil import resolve_name

from proxcausal._catalogue import METHODS
from proxcausal._errors import DataError, suggestion
from proxcausal.methods.base import Method


def as_method(method: str | Method) -> Method:
    """The method itself, or the named one with its default settings."""
    if isinstance(method, str) and method in METHODS:
        named: Method = resolve_name(f"proxcausal.{METHODS[method]}")()
        return named
    if not isinstance(method, Method):
        raise DataError(f"There is no method {method!r}. {suggestion(str(method), METHODS)}")
    return method
