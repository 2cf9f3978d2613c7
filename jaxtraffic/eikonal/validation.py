"""Checks on the arguments of the distance solvers. Values under a trace cannot be checked here."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtraffic.core.kernel_cache import make_room_for_kernels
from jaxtraffic.eikonal.stencils import STENCILS
from jaxtraffic.errors import InputError, require_choice
from jaxtraffic.numerics.pytrees import is_traced


def check_scheme(stencil: str, order: int) -> None:
    """Raise an `InputError` unless there is such a stencil, of that order."""
    require_choice("stencil", stencil, [*STENCILS, "factored"])
    if order not in (1, 2):
        raise InputError(f"order is {order!r}. Give 1 or 2.")
    if order == 2 and stencil != "factored":
        raise InputError(f"the stencil {stencil!r} is of the first order only. For order 2, give stencil='factored'.")


def check_arguments(
    metric: ArrayLike, sources: ArrayLike, spacing: ArrayLike, mask: ArrayLike | None
) -> tuple[Array, Array, Array, Array]:
    """Return the metric, the sources, the spacing and the mask as arrays, or raise an `InputError`."""
    make_room_for_kernels()
    metric = jnp.asarray(metric)
    sources = jnp.asarray(sources)
    if not jnp.issubdtype(metric.dtype, jnp.floating):
        metric = metric.astype(float)
    if metric.ndim != 2 or metric.size == 0:
        raise InputError(f"the metric has the shape {metric.shape}. Give an array [nx, ny], and `vmap` over more.")
    mask = jnp.asarray(np.ones(metric.shape, bool) if mask is None else mask, bool)
    if mask.shape != metric.shape:
        raise InputError(f"the mask has the shape {mask.shape}. Give it the metric's, {metric.shape}.")
    if is_fractional := jnp.issubdtype(sources.dtype, jnp.floating):
        sources = sources.astype(metric.dtype)
    are_points = (is_fractional or jnp.issubdtype(sources.dtype, jnp.integer)) and sources.shape[1:] == (2,)
    if not are_points and not (sources.dtype == bool and sources.shape[1:] == metric.shape):
        raise InputError(
            f"the sources are {sources.dtype} {list(sources.shape)}. "
            "Give node indices [sources, 2], or regions, boolean [sources, nx, ny]."
        )
    spacing = jnp.asarray(spacing, metric.dtype)
    if spacing.ndim != 0 or not (is_traced(spacing) or 0 < float(spacing) < np.inf):
        raise InputError(f"the spacing is {spacing}. Give one positive number: cells are square.")

    if not is_traced(mask):
        is_open = np.asarray(mask)
        if not is_traced(metric):
            _check_metric(np.asarray(metric), is_open)
            is_open = is_open & (np.asarray(metric) < np.inf)
        if not is_traced(sources):
            _check_sources(np.asarray(sources), is_open)
    return metric, sources, spacing, mask


def _check_metric(metric: np.ndarray, is_open: np.ndarray) -> None:
    wrong = is_open & ~(metric >= 0)
    if wrong.any():
        i, j = np.argwhere(wrong)[0]
        raise InputError(f"the metric is {metric[i, j]} at node [{i}, {j}]. Make it 0 or more, or mask the node out.")


def _check_sources(sources: np.ndarray, is_open: np.ndarray) -> None:
    for number, source in enumerate(sources):
        if sources.dtype == bool:
            if not np.any(source & is_open):
                raise InputError(f"source {number} holds no open node. Extend its region, or check the mask.")
        elif not np.all((source >= 0) & (source + 1 <= is_open.shape)):
            raise InputError(
                f"source {number}, {source.tolist()}, is off the grid. Give indices from 0 to "
                f"{[size - 1 for size in is_open.shape]}."
            )
        elif not is_open[np.ix_(*_nearest_indices(source))].any():
            raise InputError(f"source {number}, {source.tolist()}, is inside an obstacle. Move it to an open node.")


def _nearest_indices(source: np.ndarray) -> np.ndarray:
    """Return the nearest index on each axis twice, or the two that are equally near."""
    return np.stack([np.ceil(source - 0.5), np.floor(source + 0.5)], axis=1).astype(int)
