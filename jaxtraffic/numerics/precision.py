"""Tolerances that suit a dtype. The library never changes JAX's precision itself."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxtraffic.errors import InputError
from jaxtraffic.numerics.arrays import is_traced

HOW_TO_GET_FLOAT64 = (
    'For float64, call jax.config.update("jax_enable_x64", True) before building the problem, '
    'and in a scenario keep solver.precision at "float64".'
)


class Tolerances(NamedTuple):
    default: float
    smallest: float


def checked_tolerance(tolerance: ArrayLike | None, dtype: DTypeLike, table: Mapping[str, Tolerances]) -> ArrayLike:
    """The tolerance as a scalar of `dtype`, or the model's default for that dtype. Refuses one out of its reach."""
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
    """The dtype of an array of floats, as far as JAX has it turned on; JAX's default for anything else."""
    dtype = getattr(like, "dtype", np.dtype(float))
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype if np.issubdtype(dtype, np.floating) else float))


def requested_dtype(dtype: DTypeLike | None, like: object = None) -> np.dtype:
    """The dtype that was asked for, which must be had; or else the `float_dtype` of what it is `like`."""
    if dtype is None:
        return float_dtype(like)
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise InputError(f"the dtype is {np.dtype(dtype).name}. Use float32 or float64.")
    if jax.dtypes.canonicalize_dtype(dtype) != np.dtype(dtype):
        raise InputError(f"JAX has float64 turned off. {HOW_TO_GET_FLOAT64}")
    return np.dtype(dtype)


def in_dtype(values: np.ndarray, dtype: np.dtype, name: str) -> jax.Array:
    """The values on the device. Refuses any that the dtype would turn into 0 or ∞."""
    size, limits = np.abs(values), np.finfo(dtype)
    is_lost = ((size > 0) & (size < limits.tiny)) | ((size > limits.max) & (size < np.inf))
    if dtype != np.float64 and is_lost.any():
        raise InputError(f"{name} holds {values[is_lost][0]:g}, which {dtype.name} cannot. {HOW_TO_GET_FLOAT64}")
    return jax.device_put(values.astype(dtype))
