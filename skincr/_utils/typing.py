"""Type aliases."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None

# Duck-typed in scikit-learn's manner; the names say what is meant.
Column: TypeAlias = Any  # a list, an array or a series
Table: TypeAlias = Any  # a 2-d array, a sparse matrix or a data frame
Learner: TypeAlias = Any  # a scikit-learn estimator
Theta: TypeAlias = Any  # any form of the `theta` parameter
