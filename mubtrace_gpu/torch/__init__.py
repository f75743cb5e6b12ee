"""What needs PyTorch's automatic differentiation. Plain tensors need nothing from here."""

import importlib.util

if importlib.util.find_spec("torch") is None:
    raise ModuleNotFoundError(
        "mubtrace_gpu.torch needs PyTorch; install it, or the `torch` extra of mubtrace-gpu",
        name="torch",
    )

from ._hessian import hessian
from ._logdet import inv_quad_logdet, logdet

__all__ = ["hessian", "inv_quad_logdet", "logdet"]
