"""BLAS and LAPACK on parts of a Fortran-ordered matrix, in place and without the GIL.

scipy's wrappers copy any array that is not contiguous, so its Cython entry points are called directly.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from mpimcom.arrays import Reals

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@cache
def _routine(name: str, count: int) -> Any:
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(_capsule_pointer(capsule, _capsule_name(capsule)))


def _call(name: str, dtype: Any, *arguments: Any) -> None:
    """A matrix stands for two arguments: its address and its leading dimension."""
    single = dtype == np.float32
    pointers: list[Any] = []
    for value in arguments:
        if isinstance(value, np.ndarray):
            if value.dtype != dtype or (value.shape[0] > 1 and value.strides[0] != value.itemsize):
                raise TypeError(f"{name} needs Fortran-ordered matrices of one type")
            leading = max(value.strides[1] // value.itemsize, value.shape[0], 1)
            pointers += [value.ctypes.data, ctypes.byref(ctypes.c_int(leading))]
        elif isinstance(value, str):
            pointers.append(value.encode())
        elif isinstance(value, float):
            pointers.append(ctypes.byref((ctypes.c_float if single else ctypes.c_double)(value)))
        else:
            pointers.append(ctypes.byref(ctypes.c_int(value) if isinstance(value, int) else value))
    _routine(("s" if single else "d") + name, len(pointers))(*pointers)


def factor_lower(a: Reals) -> bool:
    """Overwrite the lower triangle with L. Return False if the matrix is not positive definite."""
    info = ctypes.c_int(0)
    _call("potrf", a.dtype, "L", len(a), a, info)
    return info.value == 0


def diagonalise_lower(a: Reals) -> Reals:
    """Overwrite a symmetric matrix with its eigenvectors, and return the rising eigenvalues."""
    size, info = len(a), ctypes.c_int(0)
    values = np.empty(size, a.dtype)
    work, integers = np.empty(1 + 6 * size + 2 * size**2, a.dtype), np.empty(3 + 5 * size, np.intc)
    vector = np.ctypeslib.as_ctypes
    _call(
        "syevd",
        a.dtype,
        "V",
        "L",
        size,
        a,
        vector(values),
        vector(work),
        work.size,
        vector(integers),
        integers.size,
        info,
    )
    if info.value:
        raise np.linalg.LinAlgError(f"syevd failed with code {info.value}")
    return values


def divide_by_lower(x: Reals, lower: Reals, transposed: bool) -> None:
    """x ← x L⁻ᵀ if transposed, else x L⁻¹."""
    _call("trsm", x.dtype, "R", "L", "T" if transposed else "N", "N", *x.shape, 1.0, lower, x)


def subtract_gram(c: Reals, x: Reals) -> None:
    """c ← c − x xᵀ, in the lower triangle."""
    _call("syrk", c.dtype, "L", "N", *x.shape, -1.0, x, 1.0, c)
