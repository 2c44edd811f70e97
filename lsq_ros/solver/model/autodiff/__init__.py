"""Forward-mode automatic differentiation of NumPy code, a whole batch at a time.

An error function is traced once, for one row, into a `Tape` that compiled code runs on all rows. Where it cannot be
traced, as when it branches on its data in Python, it runs on `Dual` numbers instead.
"""

from lsq_ros.solver.model.autodiff.dual import Dual

__all__ = ["Dual"]
