"""Names for the arrays that cross module borders."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]

# A 4x4 rigid transform; `a_T_b` maps points from frame b to frame a.
Transform: TypeAlias = Array
