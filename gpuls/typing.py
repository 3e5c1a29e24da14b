"""Type names shared by the whole package."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

# The array API standard publishes no static array type.
Array: TypeAlias = Any
Product: TypeAlias = Callable[[Array], Array]
Value = TypeVar("Value")
