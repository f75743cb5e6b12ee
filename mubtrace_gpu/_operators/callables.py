"""Matrix-free operators on the host: LinearOperators and the bare quadratic form."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _arguments
from .._backends.interface import Array, Backend, DType, Product, Stream
from .._backends.reports import report_columns, timed_parts
from .base import Operator
from .checks import PrecisionError, explaining_reshapes, undeclared_complex
from .opaque import OpaqueOperator, has_block_product


class QuadraticForm:
    """A square matrix A that is known only through its quadratic form x†Ax.

    Only `trace` takes one, with power=1, without `groups`, and with the method "auto", "plain" or
    "exact". Everything else needs the products Ax, and so a matrix or a LinearOperator.

    Args:
        fn: A function that takes a complex array X of shape (n, k), and returns the k values x†Ax
            for its columns x, which are not normalised. X is a NumPy array, or a CuPy array if the
            call has backend="cupy".
        n: The number of A's rows.

    >>> import mubtrace_gpu as mt
    >>> d = np.arange(1000.0)
    >>> form = QuadraticForm(lambda X: d @ abs(X) ** 2, 1000)
    >>> round(mt.trace(form, seed=0).value)
    499500
    """

    def __init__(self, fn: Callable[[Any], Any], n: int) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be callable, got {type(fn).__name__}")
        self.fn = fn
        self.n = _arguments.integer("n", n, 1)

    def __repr__(self) -> str:
        return f"QuadraticForm({self.fn!r}, {self.n})"


def bare_function(f: Any) -> TypeError:
    return TypeError(
        f"expected a matrix, got a callable ({type(f).__name__}), which has no size. If a function "
        "f multiplies a vector by an n × n matrix, wrap it:\n"
        "    from scipy.sparse.linalg import LinearOperator\n"
        "    A = LinearOperator((n, n), matvec=f, dtype=float)\n"
        "It is given NumPy vectors, which JAX takes too. Declare the dtype that f computes in. "
        "For PyTorch:\n"
        "    A = LinearOperator((n, n), lambda x: f(torch.tensor(x)).detach(), dtype='float32')\n"
        "For the Hessian of a loss, there is mubtrace_gpu.torch.hessian(loss, parameters)."
    )


class OracleOperator(Operator):
    """This wraps a QuadraticForm, which gives the forms of probes and no products."""

    has_products = False

    def __init__(self, form: QuadraticForm, dtype: DType, backend: Backend) -> None:
        super().__init__(form.n, dtype, backend)
        self.source = form

    def _prepare(self) -> Product:
        raise TypeError(
            "a QuadraticForm gives only x†Ax, which serves trace() with power=1, no groups and "
            "method 'auto', 'plain' or 'exact'; this needs products: pass a matrix or a "
            "LinearOperator"
        )

    def probe_forms(self, stream: Stream, start: int, count: int, left: int, right: int) -> Array:
        if (left, right) != (0, 1):
            return super().probe_forms(stream, start, count, left, right)
        self.count(count * self.reals_per_entry)
        values = self.source.fn(self.probes(stream, start, count))
        if isinstance(values, self.backend.xp.ndarray):
            values = self.backend.to_host(values)
        return self.backend.to_device(_checked(values, (count,), "the QuadraticForm's function"))


def _checked(output: Any, shape: tuple[int, ...], who: str) -> NDArray[Any]:
    output = np.asarray(output)
    if output.dtype.kind not in "biufc":
        raise TypeError(f"{who} must return numbers, but returned dtype {output.dtype}")
    if output.shape != shape:
        raise ValueError(f"{who} returned the wrong shape: {output.shape}, not {shape}")
    if not np.isfinite(output).all():
        raise PrecisionError(f"{who} returned NaN or infinity; its values must be finite")
    return output


class _HostProduct(Product):
    """This product copies each block to and from the caller's code, which may reuse its arrays."""

    def __init__(self, backend: Backend, source: Any) -> None:
        super().__init__(backend)
        self._source = source
        self._copies = not getattr(source, "_shares_no_arrays", False)

    def multiply(self, X: Array) -> Array:
        X = self.backend.to_host(X)
        with explaining_reshapes():
            if has_block_product(self._source):
                Y = self._multiply_block(X)
            else:
                Y = np.column_stack([self._multiply_column(x) for x in X.T])
        if Y.dtype.kind == "c" and X.dtype.kind != "c":
            if Y.imag.any():
                raise undeclared_complex(self._source.dtype)
            Y = Y.real
        return self.backend.to_device(Y.astype(X.dtype, order="C", copy=self._copies))

    def _multiply_block(self, X: NDArray[Any]) -> NDArray[Any]:
        images = []
        for columns in timed_parts(2 if X.dtype.kind == "c" else 1):
            part = X[:, columns]
            Y = self._source.matmat(part.copy() if self._copies else part)
            Y = _checked(Y, part.shape, "the operator")
            if part.shape == X.shape:
                return Y
            images.append(Y.copy())
        return np.hstack(images)

    def _multiply_column(self, x: NDArray[Any]) -> NDArray[Any]:
        y = _checked(np.array(self._source.matvec(x.copy())), x.shape, "the operator")
        report_columns(2 if x.dtype.kind == "c" else 1)
        return y


class HostOperator(OpaqueOperator):
    """This wraps SciPy's or PyLops' LinearOperator, or anything with shape, dtype and matvec."""

    def _prepare(self) -> Product:
        return _HostProduct(self.backend, self.source)
