import re
from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxtraffic import InputError, eikonal, pdue, wardrop
from jaxtraffic.assignment.stochastic import loading
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.eikonal.stencils import OSHER_SETHIAN
from jaxtraffic.grid import Grid
from jaxtraffic.pdue.memory import ANDERSON_MEMORY
from jaxtraffic.pdue.methods import anderson
from jaxtraffic.wardrop.discretisation import discretise
from jaxtraffic.wardrop.methods.admm import method as admm
from tests.assignment import towns as networks
from tests.clusters.cases import case, city, on_one_device
from tests.own_code.towns import roots_of_pdue, roots_of_wardrop
from tests.pdue import towns as cities

slow = pytest.mark.slow


@pytest.mark.parametrize(
    "name",
    [
        "logit",
        *(
            pytest.param(name, marks=slow)
            for name in ["origins", "strips", "pdue", "upwind", "paths", "frank-wolfe", "ctm"]
        ),
    ],
)
def test_the_devices_and_the_variant_do_not_change_the_answer(name):
    found, expected, field = case(name).solve(**case(name).sharded), on_one_device(name), case(name).field
    assert len(found.objective.devices()) == case(name).devices
    assert found.converged
    shapes = [[np.shape(leaf) for leaf in jax.tree.leaves(replace(own, history={}))] for own in (found, expected)]
    assert shapes[0] == shapes[1]
    np.testing.assert_allclose(found.objective, expected.objective, rtol=1e-8)
    np.testing.assert_allclose(getattr(found, field), getattr(expected, field), atol=1e-6 * getattr(found, field).max())


@slow
@pytest.mark.parametrize("name", ["origins", "strips", "upwind", "paths", "logit"])
def test_nor_the_gradient(name):
    def total_cost(scale, **options):
        return case(name).solve(scale, **options).total_cost

    gradient = jax.grad({wardrop: roots_of_wardrop, pdue: roots_of_pdue}.get(case(name).model, total_cost))
    np.testing.assert_allclose(gradient(0.93, **case(name).sharded), gradient(0.93), rtol=1e-6)


@slow
def test_a_users_own_mesh_serves_under_jit_and_vmap():
    mesh = jax.make_mesh((1, 2), ("a", "b"), devices=jax.devices()[1:3])
    costs = jax.jit(jax.vmap(lambda scale: case("logit").solve(scale, devices=mesh).total_cost))(np.array([1.0, 1.2]))
    np.testing.assert_allclose(costs, [case("logit").solve(scale).total_cost for scale in (1.0, 1.2)], rtol=1e-7)


@pytest.mark.parametrize(("shape", "part"), [((2, 6), (2, 6)), ((2, 3), (2, 3)), ((2, 8), (2, 2)), ((4, 8), (1, 8))])
def test_an_array_of_a_solution_can_be_combined_with_others_on_the_same_devices(shape, part):
    hardware, values = Hardware.of(4), np.arange(np.prod(shape), dtype=float).reshape(shape)
    whole = jax.jit(hardware.replicate)(values)
    divided = jax.jit(lambda array: hardware.distribute(array, (0, 1)))(whole)
    assert divided.addressable_shards[0].data.shape == part
    np.testing.assert_array_equal(whole * divided, values**2)


@slow
def test_three_origins_on_four_devices_are_solved_under_jit_without_warnings_from_xla(capfd):
    found = jax.jit(lambda problem: wardrop.solve(problem, devices=4))(case("strips").problem)
    assert found.converged
    product = found.intensity[None, None] * found.flux
    np.testing.assert_array_equal(product, np.asarray(found.intensity) * np.asarray(found.flux))
    assert "SPMD" not in capfd.readouterr().err


def test_distance_maps_share_their_sources():
    metric, sources = np.random.default_rng(0).uniform(1, 2, (9, 7)), np.array([[0, 0], [4, 4], [8, 2]])
    np.testing.assert_allclose(eikonal.distance(metric, sources, devices=2), eikonal.distance(metric, sources))


def bytes_on_a_device(arrays):
    return sum(leaf.addressable_shards[0].data.nbytes for leaf in jax.tree.leaves(arrays))


def exchanges(program):
    """Each collective operation, with the most numbers that it moves in one array."""
    lines = re.findall(
        r"= (.*?) (all-gather|all-reduce|all-to-all|reduce-scatter|collective-permute)\b", program.as_text()
    )
    return [
        (
            kind,
            max(
                np.prod([int(n) for n in shape.split(",") if n], dtype=int) for shape in re.findall(r"\[(.*?)\]", types)
            ),
        )
        for types, kind in lines
    ]


@slow
def test_the_pdue_step_exchanges_only_halos_and_its_memory_falls_with_the_devices():
    problem, sizes = city(snapshots=60), []
    for devices in 1, 3:
        discrete = cities.discretised(problem, devices)
        state = anderson.init(discrete, None, None, np.True_)
        program = jax.jit(anderson.step).lower(discrete, state).compile()
        sizes.append(bytes_on_a_device(state._replace(record=None)) + program.memory_analysis().temp_size_in_bytes)
    found = exchanges(program)
    assert {count for kind, count in found if kind == "collective-permute"} == {discrete.grid.row_length}
    assert {kind for kind, _ in found} == {"collective-permute", "all-reduce"}
    # The devices share Anderson's products, and one number for each snapshot, which says whether it has traffic.
    assert {count for kind, count in found if kind == "all-reduce" and count > ANDERSON_MEMORY} == {60 + 1}
    assert sizes[0] > 2.6 * sizes[1]  # 25 rows, and 9


@slow
@pytest.mark.parametrize("origins", [5, 1])
def test_the_memory_of_admm_falls_with_the_devices(origins):
    starts = [(0.1 + 0.2 * origin, 0.2) for origin in range(origins)]
    grid = Grid.build((1.1, 1), 0.05)
    problem = wardrop.Problem.build(grid, starts, [(0.3, 0.85)] * origins, [1] * origins, maps_from="origins")
    sizes = []
    for devices in 1, 3:
        discrete = discretise(problem, OSHER_SETHIAN, 1e-6, Hardware.of(devices))
        state, _ = admm.init(discrete, None)
        sizes.append(bytes_on_a_device((state.iterate, state.bounds if origins > 1 else ())))
    assert sizes[0] > 2.2 * sizes[1]  # 5 origins and 2, or 23 rows and 8
    if origins > 1:
        program = jax.jit(admm.step).lower((discrete, np.int32(20)), state).compile()
        assert "all-gather" not in {kind for kind, count in exchanges(program) if count > 6}


def test_each_device_keeps_the_chains_of_its_own_destinations():
    discrete = networks.discretised(case("logit").problem, devices=3)
    chains = jax.jit(lambda discrete: loading.load(discrete, 3 + discrete.costs.fixed, np.inf, False)[1])(discrete)
    assert all(3 * leaf.addressable_shards[0].data.size == leaf.size for leaf in jax.tree.leaves(chains))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"devices": 5}, "JAX sees 4.*jax_num_cpu_devices"),
        ({"devices": 0}, "a number from 1"),
        ({"devices": "gpu"}, "a number from 1"),
        ({"progress": "yes"}, "Give True for a bar, or a function"),
        ({"wide": "yes"}, "True, False"),
        ({"checkpoints": "file.npz"}, "jaxtraffic.Checkpoints"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        case("logit").solve(**options)
