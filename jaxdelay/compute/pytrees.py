"""Frozen classes as pytrees. Any check of their input runs when they are built, and not when they are rebuilt."""

from collections.abc import Iterable
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

import jax

_T = TypeVar("_T")


STATIC = {"static": True}
"""The metadata of a field that holds no arrays."""


def set_fields(frozen: _T, **values: object) -> _T:
    """Fill in a frozen object while it is being built."""
    frozen.__dict__.update(values)
    return frozen


def is_default(value: object, default: object) -> bool:
    """Whether it is the default itself. An array that equals it is not."""
    return value is default or (isinstance(default, float) and type(value) is float and value == default)


def register(cls: Any) -> None:
    """A dataclass as a pytree that is rebuilt unchecked, since transformations put anything in the place of its arrays.

    A field that has its default is no leaf. So `jit` can tell that it is absent.
    """
    static = [each.name for each in fields(cls) if each.metadata.get("static")]
    defaults = {each.name: each.default for each in fields(cls) if each.name not in static}
    keys = [jax.tree_util.GetAttrKey(name) for name in defaults]

    def flatten(node: object) -> tuple[list[Any], tuple[object, ...]]:
        values = ((getattr(node, name), default) for name, default in defaults.items())
        children = [None if is_default(value, default) else value for value, default in values]
        return children, tuple(getattr(node, name) for name in static)

    def with_keys(node: object) -> tuple[list[tuple[Any, Any]], tuple[object, ...]]:
        children, fixed = flatten(node)
        return list(zip(keys, children, strict=True)), fixed

    def unflatten(fixed: Any, children: Iterable[object]) -> object:
        values = zip(defaults, children, strict=True)
        present = {name: child for name, child in values if child is not None or defaults[name] is MISSING}
        return set_fields(object.__new__(cls), **present, **dict(zip(static, fixed, strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def pytree(cls: type[_T]) -> type[_T]:
    """A frozen dataclass that transformations take apart. Fields with the metadata `STATIC` hold no arrays."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True)(cls))
