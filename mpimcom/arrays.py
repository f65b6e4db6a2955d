"""Array types for annotations. Docstrings give the shapes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Float32 = NDArray[np.float32]
Float64 = NDArray[np.float64]
Reals = NDArray[np.floating[Any]]  # of either precision
Complexes = NDArray[np.complexfloating[Any, Any]]  # of either precision
Integers = NDArray[np.integer[Any]]
Numbers = NDArray[np.floating[Any] | np.integer[Any]]
Mask = NDArray[np.bool_]
Rows = NDArray[np.void]  # a table, with named columns
Stored = NDArray[Any]  # of whatever type a file, a plug-in or a caller chose
