"""Array types for annotations. Docstrings give the shapes, and the precision where it matters."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
