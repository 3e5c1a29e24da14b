"""Type names shared by the whole package."""

from typing import Any, TypeAlias

# The array API standard publishes no static array type.
Array: TypeAlias = Any
