"""Array types for signatures, with p variables and n points. `Host` ones are NumPy's."""

import numpy as np
from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]
Vector = Float[Array, " p"]
Matrix = Float[Array, "p p"]
Points = Float[Array, "n p"]
Values = Float[Array, " n"]
Mask = Bool[Array, " n"]
HostVector = Float[np.ndarray, " p"]
HostPoints = Float[np.ndarray, "n p"]
HostValues = Float[np.ndarray, " n"]
