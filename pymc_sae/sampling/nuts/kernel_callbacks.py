"""A density that is all compiled code, as the C callbacks that nutpie calls. It needs no PyMC."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from pymc_sae.models.discrete.densities import Density
from pymc_sae.sampling.nuts.return_codes import LOGP_NOT_FINITE, SUCCESS


@dataclass(frozen=True)
class KernelCallbacks:
    """The counterpart of `Translation`, for a `Density`."""

    density: Density

    def logp_callback(self) -> Callable[..., int]:
        """Return the log density and its gradient."""
        logp = self.density.logp
        unpack = self.density.unpack

        def callback(size: int, point: Any, gradient: Any, out: Any, packed: Any) -> int:
            derivatives = numba.carray(gradient, (size,))
            out[0] = logp(numba.carray(point, (size,)), unpack(packed), derivatives)
            total = out[0]  # finite only if the density and every derivative are
            for k in range(derivatives.size):
                total += derivatives[k]
            return SUCCESS if np.isfinite(total) else LOGP_NOT_FINITE

        return callback

    def expand_callback(self) -> Callable[..., int]:
        """Return the reported values."""
        write_values = self.density.write_values
        unpack = self.density.unpack

        def callback(size: int, n_reported: int, point: Any, out: Any, packed: Any) -> int:
            reported = numba.carray(out, (n_reported,))
            write_values(numba.carray(point, (size,)), unpack(packed), reported)
            return SUCCESS

        return callback
