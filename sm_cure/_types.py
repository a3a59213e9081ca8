"""Type aliases used by every layer."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Arrays = dict[str, Array]
"""Design matrices, offsets and responses by name; all have one row per record."""
