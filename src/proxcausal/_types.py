"""Names for the array types that every layer shares."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = Any  # an Array, or one of SciPy's sparse arrays
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Keys: TypeAlias = NDArray[np.uint64]
Label: TypeAlias = str | bool | int | float

# Encoded values by role: "a" treatment, "z" and "w" the proxies, "x" covariates.
Points: TypeAlias = Mapping[str, Array]
