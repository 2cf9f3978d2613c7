"""The declaration of a problem's fields, and all that follows from it.

Each field of a model's `Problem` is declared once, by one of the `*_field` functions below. That gives it

- the check of its shape and dtype, in `check_fields`;
- the check of its range, in `out_of_range`;
- for a user's function, its trace, also in `check_fields`;
- an entry in the fingerprint that keeps a checkpoint from resuming another problem, in `fingerprint_fields`;
- a place in the pytree that the kernels take, in `without_layout`.

Its derivative follows too, provided that the solver reads it through the one function that the model's derivative rule
differentiates. That function is in the model's `discretisation.py`: `coefficients_of` in `wardrop` and `assignment`,
and `discretise` in `pdue`. If it leaves an array unread, `require_every_array_read` refuses the derivative. `ctm`
differentiates its whole simulation, and reads its fields in `scheme_inputs`.

A field that is added after a release needs a default under which the answers stay as they were.
"""

import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields, is_dataclass, replace
from functools import singledispatch
from types import FunctionType
from typing import Any, Generic, Literal, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtraffic.core.kernel_cache import make_room_for_kernels
from jaxtraffic.core.precision import float_dtype
from jaxtraffic.errors import InputError, require_choice
from jaxtraffic.numerics.pytrees import is_float, is_traced, is_under_jit, register_with_functions
from jaxtraffic.numerics.traced_function import TracedFunction, require_two_arguments, trace_function

Layout = TypeVar("Layout")
AnyProblem = TypeVar("AnyProblem", bound="ProblemBase")


class Range(NamedTuple):
    """The values that an array may hold, and the sentence that tells a user so."""

    contains: Callable[[Array], Array]
    remedy: str


ANY_VALUE = Range(lambda values: jnp.ones(values.shape, bool), "")
FINITE = Range(jnp.isfinite, "Give a finite number.")
NON_NEGATIVE = Range(lambda values: (values >= 0) & (values < jnp.inf), "Give 0 or more.")
NON_NEGATIVE_OR_INFINITE = Range(lambda values: values >= 0, NON_NEGATIVE.remedy)
POSITIVE = Range(lambda values: (values > 0) & (values < jnp.inf), "Give a positive number.")
POSITIVE_OR_INFINITE = Range(lambda values: values > 0, POSITIVE.remedy)
FRACTION = Range(lambda values: (values >= 0) & (values <= 1), "Give one from 0 to 1.")


@dataclass(frozen=True)
class Declaration:
    """What is declared of one field. The `*_field` functions describe the attributes."""

    kind: Literal["array", "pytree", "parameters", "function", "option", "layout"]
    axes: tuple[str, ...] = ()
    values: Range = ANY_VALUE
    broadcasts: bool = True
    check: Callable[[Any], None] | None = None
    trace: Callable[[Any, Any], Any] | None = None
    optional_axes: int = 0

    def axes_of(self, values: Any) -> tuple[str, ...]:
        """Return the axes that a checked array has."""
        return self.axes[len(self.axes) - values.ndim :]


def array_field(
    axes: str, values: Range, *, broadcasts: bool = True, optional_axes: int = 0, default: Any = MISSING
) -> Any:
    """Declare an array of floats, which is converted to the dtype of the problem's demand.

    Args:
        axes: The names of its axes, separated by spaces. `ProblemBase._axis_sizes` gives their sizes.
        values: The range of its entries.
        broadcasts: Whether a single number may stand for the whole array.
        optional_axes: The number of leading axes that an array leaves out together if it is constant along them.
        default: Its value where none is given. If that is None, a problem may be without the array.
    """
    return _declare(
        Declaration("array", tuple(axes.split()), values, broadcasts, optional_axes=optional_axes), False, default
    )


def pytree_field(*, default: Any = MISSING) -> Any:
    """Declare a pytree of arrays that the model checks itself, such as a grid."""
    return _declare(Declaration("pytree"), False, default)


def parameters_field(*, default: Any = MISSING) -> Any:
    """Declare the second argument of a user's function, which may be any pytree of arrays."""
    return _declare(Declaration("parameters"), False, default)


def function_field(
    role: str,
    example: str,
    arguments: Callable[[Any], tuple[Any, Any]],
    *,
    optional: bool = False,
    built_in: Callable[..., Any] | None = None,
    default: Any = MISSING,
) -> Any:
    """Declare a user's function of two arguments. `check_fields` turns it into a `TracedFunction`.

    Args:
        role: What a message calls it.
        example: The source of such a function, for a message.
        arguments: Takes the problem. Returns arguments of the shapes and dtypes with which the solver calls it.
        optional: Whether it may be None.
        built_in: A function that the solver knows by its identity, and which is therefore not traced.
        default: Its value where none is given.
    """

    def check(function: Any) -> None:
        if function is not None or not optional:
            require_two_arguments(function, role, example)

    def trace(function: Any, problem: Any) -> Any:
        is_known = function is None or function is built_in
        return function if is_known else trace_function(function, role, arguments(problem))

    return _declare(Declaration("function", check=check, trace=trace), False, default)


def option_field(what: str, choices: Sequence[str], *, default: Any = MISSING) -> Any:
    """Declare a word that is one of the `choices`. Each of them is compiled on its own."""
    return _declare(Declaration("option", check=lambda word: require_choice(what, word, choices)), True, default)


def layout_field(*, static: bool = True) -> Any:
    """Declare the field `_layout`. If it is `static`, then `vmap` and `grad` leave it alone."""
    return _declare(Declaration("layout"), static, MISSING)


def _declare(declaration: Declaration, is_static: bool, default: Any) -> Any:
    metadata = {"static": is_static, "function": declaration.kind == "function", "declaration": declaration}
    return field(default=default, repr=declaration.kind != "layout", metadata=metadata)


class ProblemBase(Generic[Layout]):
    """The base of each model's `Problem`.

    A problem's *layout* is what `Problem.build` works out on the host, such as the graph or the time step. It is no
    part of the public interface, and `layout_of` gives it to the rest of the package.
    """

    demand: Array
    _layout: Layout

    def _axis_sizes(self) -> Mapping[str, int]:
        """Return the size of each axis that the declarations of the arrays name."""
        raise NotImplementedError

    def _check_together(self) -> Self:
        """End `check_fields` with any check that no single declaration can state, and return the problem."""
        return self


@dataclass_transform(
    frozen_default=True,
    kw_only_default=True,
    eq_default=False,
    field_specifiers=(array_field, pytree_field, parameters_field, function_field, option_field, layout_field),
)
def problem_class(cls: type[AnyProblem]) -> type[AnyProblem]:
    """Make a class into a frozen dataclass and a pytree, and refuse it if any of its fields is not declared."""
    cls = dataclass(frozen=True, eq=False, kw_only=True)(cls)
    for item in fields(cls):  # type: ignore[arg-type]
        if "declaration" not in item.metadata:
            raise TypeError(
                f"the field {item.name} of {cls.__name__} is not declared. Assign it an `array_field`, a "
                "`function_field`, an `option_field` or another of those in `jaxtraffic.core.fields`."
            )
    return register_with_functions(cls)


def declarations(problem: Any) -> dict[str, Declaration]:
    """Return the declaration of each field of a problem or its class, by name."""
    return {item.name: item.metadata["declaration"] for item in fields(problem)}


def array_fields(problem: ProblemBase) -> dict[str, Array]:
    """Return the values of the fields that are declared as arrays, by name, but for any that the problem lacks."""
    return {
        item.name: getattr(problem, item.name)
        for item in fields(problem)  # type: ignore[arg-type]
        if item.metadata["declaration"].kind == "array"
        and not (item.default is None and getattr(problem, item.name) is None)
    }


def layout_of(problem: ProblemBase[Layout]) -> Layout:
    """Return what `Problem.build` worked out on the host."""
    return problem._layout


def without_layout(problem: AnyProblem) -> AnyProblem:
    """Return the problem as a kernel takes it. Problems of the same sizes then share one compilation."""
    return replace(problem, _layout=None)  # type: ignore[type-var]


def check_fields(problem: AnyProblem) -> AnyProblem:
    """Return the problem as the solvers take it, or raise an `InputError`. Every use of a problem starts with this.

    The arrays get their declared shapes and one dtype, since `dataclasses.replace` checks nothing, and the functions
    are traced afresh. No array's values are looked at, so this works under a trace. Under `jit` the result is traced
    even if the problem is a constant, since all that is computed from it will be.
    """
    make_room_for_kernels()
    dtype = float_dtype(problem.demand)
    sizes = problem._axis_sizes()
    is_recorded = is_under_jit()
    arrays = array_fields(problem)
    checked = {}
    for name, declared in declarations(problem).items():
        value = getattr(problem, name)
        if declared.check:
            declared.check(value)
        if name in arrays:
            array = _with_declared_shape(name, _as_array(name, value, dtype), declared, sizes)
            checked[name] = lax.optimization_barrier(array) if is_recorded and not is_traced(array) else array
        elif declared.kind == "parameters":
            checked[name] = with_strong_floats(value, dtype)
    problem = replace(problem, **checked)._check_together()  # type: ignore[type-var]
    traced = {
        name: own.trace(getattr(problem, name), problem) for name, own in declarations(problem).items() if own.trace
    }
    return replace(problem, **traced)  # type: ignore[type-var]


def with_strong_floats(parameters: Any, dtype: Any) -> Any:
    """Turn Python's floats into arrays of the dtype. Otherwise 0.5 and an array of 0.5 would each be compiled for."""

    def strengthen(leaf: Any) -> Any:
        return jnp.asarray(leaf, dtype) if is_float(leaf) and jax.typeof(leaf).weak_type else leaf

    return jax.tree.map(strengthen, parameters)


def with_given_functions(checked: Any, given: Any) -> Any:
    """Return a checked problem with the functions and the parameters as the user gave them, for a solution to hold.

    A function that closes over a traced array stays a `TracedFunction`, since it could not outlive the trace.
    """
    restored = {}
    for item in fields(checked):
        value = getattr(checked, item.name)
        kind = getattr(item.metadata.get("declaration"), "kind", None)
        if kind == "parameters" or (isinstance(value, TracedFunction) and not is_traced(value)):
            restored[item.name] = getattr(given, item.name)
        elif kind == "pytree" and is_dataclass(value):
            restored[item.name] = with_given_functions(value, getattr(given, item.name))
    return replace(checked, **restored)


def _as_array(name: str, value: Any, dtype: Any) -> Array:
    try:
        return jnp.asarray(value, dtype)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {reprlib.repr(value)}. Give a number, or an array of numbers.") from None


def require_every_array_read(read: Callable[[AnyProblem], Any], problem: AnyProblem) -> None:
    """Raise a `TypeError` if `read`, the function that a derivative rule differentiates, ignores an array field.

    The solver would then be reading that field somewhere else, and its derivative would silently be 0.
    """
    arrays = array_fields(problem)

    def of_arrays(*values: Array) -> Any:
        return read(replace(problem, **dict(zip(arrays, values, strict=True))))  # type: ignore[type-var]

    jaxpr = jax.make_jaxpr(of_arrays)(*arrays.values()).jaxpr
    used = [*jaxpr.outvars, *(variable for equation in jaxpr.eqns for variable in equation.invars)]
    for name, variable in zip(arrays, jaxpr.invars, strict=True):
        if not any(variable is other for other in used):
            raise TypeError(
                f"the derivative by the field {name} would be 0, because the derivative rule does not see where it is "
                f"used. Read it in the function that the comment above the fields of {type(problem).__name__} names."
            )


def _with_declared_shape(name: str, array: Array, declared: Declaration, sizes: Mapping[str, int]) -> Array:
    shape = tuple(sizes[axis] for axis in declared.axes)
    least = shape[declared.optional_axes :]
    if array.shape in (shape, least):
        return array
    if array.ndim == 0 and declared.broadcasts:
        return jnp.broadcast_to(array, least)
    if len(shape) == 1:
        wanted = f"{shape}, with a value for each of the {shape[0]} {declared.axes[0]}s"
    else:
        wanted = f"{shape}: [{', '.join(declared.axes)}]" if shape else "a single number"
    if declared.optional_axes:
        wanted += f", or {least or 'a single number'}"
    raise InputError(f"{name} has the shape {array.shape}. Give it {wanted}, and `vmap` over more.")


def out_of_range(problem: ProblemBase, used: Mapping[str, Any] | None = None) -> dict[str, Array]:
    """Return, for each array field by name, where its entries are outside their declared range.

    Args:
        problem: After `check_fields`. It may be traced.
        used: Masks by the names of their axes, as in {"nx ny": is_open}. A field whose last axes are those is checked
            only where the mask is true.
    """
    violations = {}
    for name, values in array_fields(problem).items():
        declared = declarations(problem)[name]
        violations[name] = ~declared.values.contains(values)
        for axes, mask in (used or {}).items():
            if declared.axes_of(values)[-mask.ndim :] == tuple(axes.split()):
                violations[name] &= jnp.broadcast_to(mask, values.shape)
    return violations


def any_violation(violations: Any) -> Array:
    """Return whether any entry is true in a pytree of masks."""
    return jnp.stack([mask.any() for mask in jax.tree.leaves(violations)]).any()


def require_in_range(
    problem: ProblemBase, violations: Mapping[str, Any], describe: Callable[[dict[str, int]], str] | None = None
) -> None:
    """Raise an `InputError` for the first entry that `out_of_range` has marked.

    `describe` puts the entry's place into words, given its index along each axis by name.
    """
    for name, values in array_fields(problem).items():
        if np.any(violations[name]):
            declared = declarations(problem)[name]
            index = tuple(np.argwhere(violations[name])[0].tolist())
            place = (
                (describe or _describe_index)(dict(zip(declared.axes_of(values), index, strict=True))) if index else ""
            )
            raise InputError(f"{name} is {np.asarray(values)[index]:g}{place}. {declared.values.remedy}")


def _describe_index(index: dict[str, int]) -> str:
    return " for " + ", ".join(f"{axis} {number + 1}" for axis, number in index.items())


@singledispatch
def validate(problem: ProblemBase) -> None:
    """Raise an `InputError` if a problem has no solution, and warn if it may not mean what was intended.

    `Problem.build` ends with this. Each model registers its own version in its `validation.py`, which imports the
    model's `Problem` and so cannot be imported by it.
    """
    raise NotImplementedError(f"no validation is registered for {type(problem).__module__}.")


def fingerprint_fields(problem: ProblemBase, model_entries: Mapping[str, Any]) -> dict[str, Any]:
    """Return the model's own entries of a fingerprint, followed by one for every field that they do not cover.

    A field that has its default gets no entry, so a checkpoint from before the field was added resumes if, and only
    if, it still has that default.
    """
    entries = dict(model_entries)
    for item in fields(problem):  # type: ignore[arg-type]
        value = getattr(problem, item.name)
        if item.metadata["declaration"].kind != "layout" and not _has_default(value, item.default):
            # A built-in function is not traced, and is known by its name.
            entries.setdefault(item.name, value.__name__ if isinstance(value, FunctionType) else value)
    return entries


def _has_default(value: Any, default: Any) -> bool:
    if default is MISSING or default is None or value is None:
        return value is default
    return bool(np.all(np.asarray(value) == default))
