"""The dtype of a problem, and the tolerances that suit it. The library never changes JAX's precision itself."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxtraffic.errors import InputError
from jaxtraffic.numerics.pytrees import is_traced

HOW_TO_GET_FLOAT64 = (
    'For float64, call jax.config.update("jax_enable_x64", True) before building the problem, '
    'and in a scenario keep solver.precision at "float64".'
)


class Tolerances(NamedTuple):
    """A model's default tolerance in one dtype, and the smallest that it can reach in that dtype."""

    default: float
    smallest: float


def check_tolerance(tolerance: ArrayLike | None, dtype: DTypeLike, table: Mapping[str, Tolerances]) -> ArrayLike:
    """Return the tolerance, or the default for None, as a scalar of `dtype`. Refuse one that it cannot reach."""
    dtype = np.dtype(dtype)
    if dtype.name not in table:
        raise InputError(f"the problem is in {dtype.name}. Use {' or '.join(table)}.")
    if is_traced(tolerance):
        return jax.numpy.asarray(tolerance, dtype)
    default, smallest = table[dtype.name]
    value = default if tolerance is None else float(np.asarray(tolerance))
    if not 0 < value < math.inf:
        raise InputError(f"the tolerance is {value}. Give a positive number, such as {default:g}.")
    if value < smallest:
        remedy = f" {HOW_TO_GET_FLOAT64}" if dtype != np.float64 else ""
        raise InputError(f"{dtype.name} cannot reach a tolerance of {value:g}. Ask for {smallest:g} or more.{remedy}")
    return np.asarray(value, dtype)


def float_dtype(like: object) -> np.dtype:
    """Return the dtype of an array of floats, as far as JAX has it turned on, or JAX's default for anything else."""
    dtype = getattr(like, "dtype", np.dtype(float))
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype if np.issubdtype(dtype, np.floating) else float))


def requested_dtype(dtype: DTypeLike | None, like: object = None) -> np.dtype:
    """Return the dtype that the user asked for, which JAX must have turned on. For None, return `float_dtype(like)`."""
    if dtype is None:
        return float_dtype(like)
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise InputError(f"the dtype is {np.dtype(dtype).name}. Use float32 or float64.")
    if jax.dtypes.canonicalize_dtype(dtype) != np.dtype(dtype):
        raise InputError(f"JAX has float64 turned off. {HOW_TO_GET_FLOAT64}")
    return np.dtype(dtype)


def to_device(values: np.ndarray, dtype: np.dtype, name: str) -> jax.Array:
    """Put the values on the device in that dtype. Refuse any that the dtype would turn into 0 or ∞."""
    size = np.abs(values)
    limits = np.finfo(dtype)
    is_lost = ((size > 0) & (size < limits.tiny)) | ((size > limits.max) & (size < np.inf))
    if dtype != np.float64 and is_lost.any():
        raise InputError(f"{name} holds {values[is_lost][0]:g}, which {dtype.name} cannot. {HOW_TO_GET_FLOAT64}")
    return jax.device_put(values.astype(dtype))
