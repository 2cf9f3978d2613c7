"""Where a solve runs: on which devices, and in which variant of its kernels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from numpy.typing import NDArray

from jaxtraffic.errors import InputError
from jaxtraffic.numerics.indexing import fold, items_at, rounded_up, stored, with_items_at

Tree = TypeVar("Tree")
Devices = int | Sequence[Any] | Mesh | None


@jax.tree_util.register_static
@dataclass(frozen=True)
class Hardware:
    """A static part of a kernel's data. With no mesh, every method does on one device what it would do on several.

    Attributes:
        mesh: Of one axis.
        is_wide: Whether to prefer few large operations, as a GPU does, to many that stay in a CPU's cache.
    """

    mesh: Mesh | None = None
    is_wide: bool = False

    @classmethod
    def of(cls, devices: Devices = None, wide: bool | None = None) -> "Hardware":
        if wide is not None and not isinstance(wide, bool | np.bool_):
            raise InputError(f"wide is {wide!r}. Give True, False, or None to go by the platform.")
        mesh = _mesh_of(devices)
        platform = jax.default_backend() if mesh is None else mesh.devices.flat[0].platform
        return cls(mesh, platform != "cpu" if wide is None else bool(wide))

    @property
    def count(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def local_devices(self) -> list[Any]:
        return jax.local_devices()[:1] if self.mesh is None else self.mesh.local_devices

    @property
    def is_leader(self) -> bool:
        """Whether this is the one process that writes."""
        return self.mesh is None or self.mesh.devices.flat[0].process_index == jax.process_index()

    def split(self, tree: Tree, axis: int = 0) -> Tree:
        """Divide an axis of every leaf among the devices. Outside a kernel it must divide evenly."""
        return self._constrained(tree, lambda leaf: self._along(axis % leaf.ndim))

    def whole(self, tree: Tree) -> Tree:
        """A copy of every leaf on each device."""
        return self._constrained(tree, lambda _: PartitionSpec())

    def on_parts(self, function: Callable[..., Any], shared: Any, *parts: Any, axis: int = 0) -> Any:
        """`function(shared, *parts)` on each device, for its own part of that axis in the arguments and the results.

        The function must close over no traced array: JAX would not bring it to the devices.
        """
        if self.mesh is None:
            return function(shared, *parts)
        specs = (PartitionSpec(), *[self._along(axis)] * len(parts))
        mapped = jax.shard_map(function, mesh=self.mesh, in_specs=specs, out_specs=self._along(axis), check_vma=False)
        return mapped(shared, *parts)

    def passed_on(self, part: Array, direction: int) -> Array:
        """Within `on_parts`: that of the device before (for 1) or after (for −1), or 0 where there is none."""
        if self.mesh is None:
            return jnp.zeros_like(part)
        pairs = [(own, own + direction) for own in range(self.count) if 0 <= own + direction < self.count]
        return lax.ppermute(part, self.mesh.axis_names[0], pairs)

    def map(self, function: Callable[..., Any], shared: Any, *batches: Any) -> Any:
        """`function(shared, *items)` along the leading axis, by `on_parts`. A narrow device takes an item at a time."""

        def on_device(shared: Any, *batches: Any) -> Any:
            if self.is_wide:
                return jax.vmap(partial(function, shared))(*batches)
            return lax.map(lambda items: function(shared, *items), batches)

        size = _length(batches)
        if size % self.count == 0:
            return self.on_parts(on_device, shared, *batches)
        repeated = jax.tree.map(lambda batch: padded_to(batch, rounded_up(size, self.count), mode="edge"), batches)
        return jax.tree.map(lambda batch: batch[:size], self.on_parts(on_device, shared, *repeated))

    def updated(self, function: Callable[..., Tree], shared: Any, batches: Tree, *others: Any) -> Tree:
        """As `map`, for a function that gives new items of the `batches`. A narrow device writes them in place."""

        def on_device(shared: Any, batches: Tree, *others: Any) -> Tree:
            def update(number: Array, batches: Tree) -> Tree:
                new = function(shared, *items_at((batches, *others), number))
                return with_items_at(batches, jax.tree.map(stored, new), number)

            return lax.fori_loop(0, _length(batches), update, batches)

        if self.is_wide or _length(batches) % self.count:
            return self.map(function, shared, batches, *others)
        return self.on_parts(on_device, shared, batches, *others)

    def stored(self, values: Array) -> Array:
        """Within `on_parts`: the same array, in memory if narrow. A GPU is better off fusing all that it can."""
        return values if self.is_wide else stored(values)

    def sum(self, function: Callable[..., Any], shared: Any, *batches: Any) -> Any:
        """The sum of `map` over the leading axis, which a narrow device finds faster by not storing the terms."""

        def on_device(shared: Any, *batches: Any) -> Any:
            term = partial(function, shared)
            item = jax.tree.map(lambda batch: batch[0], batches)
            if _length(batches) == 1:
                total = term(*item)
            else:
                zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, *item))
                total = fold(lambda total, own: jax.tree.map(jnp.add, total, term(*own)), zero, batches)
            return jax.tree.map(lambda leaf: leaf[None], total)

        if self.is_wide or _length(batches) % self.count:
            terms = self.map(function, shared, *batches)
        else:
            terms = self.on_parts(on_device, shared, *batches)
        return jax.tree.map(lambda term: term.sum(axis=0), terms)

    def agreed(self, *wishes: int) -> list[int]:
        """The largest of each over all processes, which must take the same turns or wait for each other for ever."""
        if self.mesh is None or not self.mesh.is_multi_process:
            return list(wishes)
        sharding, own = NamedSharding(self.mesh, self._along(0)), np.array([wishes], np.int32)
        every = jax.make_array_from_callback((self.count, len(wishes)), sharding, lambda _: own)
        return fetched(every).max(axis=0).tolist()

    def _along(self, axis: int) -> PartitionSpec:
        assert self.mesh is not None
        return PartitionSpec(*[None] * axis, self.mesh.axis_names[0])

    def _constrained(self, tree: Tree, spec: Callable[[Array], PartitionSpec]) -> Tree:
        if self.mesh is None:
            return tree
        place = partial(NamedSharding, self.mesh)
        return jax.tree.map(lambda leaf: lax.with_sharding_constraint(leaf, place(spec(leaf))), tree)


def fetched(array: Any) -> NDArray:
    """On the host. If its parts are on several, all their processes must call this."""
    if isinstance(array, jax.Array) and not (array.is_fully_addressable or array.is_fully_replicated):
        assert isinstance(array.sharding, NamedSharding)
        array = lax.with_sharding_constraint(array, NamedSharding(array.sharding.mesh, PartitionSpec()))
    return np.asarray(array)


def padded_to(array: Any, length: int, axis: int = 0, mode: str = "constant") -> Array:
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, length - array.shape[axis])
    return array if length == array.shape[axis] else jnp.pad(array, widths, mode)


def require_equal_shares(devices: int, processes: int) -> None:
    if devices % processes:
        raise InputError(f"{processes} processes cannot share {devices} devices. Ask for a multiple of {processes}.")


def _length(batches: Any) -> int:
    return len(jax.tree.leaves(batches)[0])


def _mesh_of(devices: Devices) -> Mesh | None:
    if isinstance(devices, Mesh):
        if devices.axis_types == (AxisType.Auto,):
            return devices
        devices = list(devices.devices.flat)
    if isinstance(devices, int | np.integer) and not isinstance(devices, bool) and devices >= 1:
        devices = None if devices == 1 else _first_devices(int(devices))
    if devices is None:
        return None
    listed = list(devices) if isinstance(devices, Sequence | np.ndarray) else []
    if not (listed and all(isinstance(device, jax.Device) for device in listed) and len(set(listed)) == len(listed)):
        raise InputError(f"devices is {devices!r}. Give a number from 1, a list of distinct devices, or a `Mesh`.")
    return Mesh(np.array(listed), ("devices",), axis_types=(AxisType.Auto,))


def _first_devices(count: int) -> list[Any]:
    """As many from each process."""
    processes, each = jax.process_count(), jax.device_count() // jax.process_count()
    if count > jax.device_count():
        remedy = f' On a CPU, first of all call jax.config.update("jax_num_cpu_devices", {count}).'
        raise InputError(
            f"{count} devices were asked for, and JAX sees {jax.device_count()}. Ask for fewer."
            + remedy * (jax.default_backend() == "cpu")
        )
    require_equal_shares(count, processes)
    ordered = sorted(jax.devices(), key=lambda device: device.process_index)
    return [device for number, device in enumerate(ordered) if number % each < count // processes]
