"""Array types. Shapes in comments use N microgrids, A assets, K of one kind, L links,
B buses, S load shapes, M meters and T slots.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Phasors: TypeAlias = NDArray[np.complex128]
