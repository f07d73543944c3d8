"""Frozen classes that check their input when they are built, and not when a transformation rebuilds them."""

from collections.abc import Iterable
from typing import Any, TypeVar

import jax

_T = TypeVar("_T")


def set_fields(frozen: _T, **fields: object) -> _T:
    """Fill in a frozen object while it is being built."""
    vars(frozen).update(fields)
    return frozen


def register(cls: type, data: tuple[str, ...], static: tuple[str, ...] = ()) -> None:
    """As a pytree that is rebuilt unchecked, since transformations put anything in the place of its arrays.

    A field that was never set has its class's default, and is no leaf. So `jit` can tell that it is absent.
    """

    def flatten(node: object) -> tuple[list[tuple[Any, Any]], tuple[object, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), vars(node).get(name)) for name in data]
        return children, tuple(getattr(node, name) for name in static)

    def unflatten(fixed: Any, children: Iterable[object]) -> object:
        fields = zip(data, children, strict=True)
        present = {name: child for name, child in fields if child is not None or not hasattr(cls, name)}
        return set_fields(object.__new__(cls), **present, **dict(zip(static, fixed, strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
