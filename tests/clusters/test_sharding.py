import re
from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxtraffic import InputError, eikonal
from jaxtraffic.assignment import loading
from jaxtraffic.assignment.market import market_of, survey
from jaxtraffic.eikonal.stencils import OSHER_SETHIAN
from jaxtraffic.numerics.arrays import part_of
from jaxtraffic.numerics.hardware import Hardware
from jaxtraffic.pdue import relaxation, solver
from jaxtraffic.pdue.numbers import Numbers
from jaxtraffic.wardrop import admm, methods
from jaxtraffic.wardrop.city import prepare
from tests.clusters.cases import NAMES, case, on_one_device

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "devices", "wide"),
    [
        pytest.param(name, devices, wide, marks=() if (name, devices) in [("logit", 3), ("pdue", 2)] else slow)
        for name in NAMES
        for devices, wide in [(2, False), (3, name not in ("origins", "pdue", "logit"))]
    ],
)
def test_the_devices_and_the_variant_do_not_change_the_answer(name, devices, wide):
    found, expected, field = case(name).solve(devices=devices, wide=wide), on_one_device(name), case(name).field
    assert len(found.objective.devices()) == devices
    assert found.converged
    shapes = [[np.shape(leaf) for leaf in jax.tree.leaves(replace(own, history={}))] for own in (found, expected)]
    assert shapes[0] == shapes[1]
    np.testing.assert_allclose(found.objective, expected.objective, rtol=1e-8)
    np.testing.assert_allclose(getattr(found, field), getattr(expected, field), atol=1e-6 * getattr(found, field).max())


@slow
@pytest.mark.parametrize("name", ["origins", "strips", "pdue", "paths", "logit", "probit"])
def test_nor_the_gradient(name):
    def slope(devices):
        return jax.grad(lambda scale: case(name).solve(scale, devices=devices).total_cost)(1.0)

    np.testing.assert_allclose(slope(3), slope(1), rtol=1e-6)


@slow
def test_a_users_own_mesh_serves_under_jit_and_vmap():
    mesh = jax.make_mesh((1, 2), ("a", "b"), devices=jax.devices()[1:])
    costs = jax.jit(jax.vmap(lambda scale: case("logit").solve(scale, devices=mesh).total_cost))(np.array([1.0, 1.2]))
    np.testing.assert_allclose(costs, [case("logit").solve(scale).total_cost for scale in (1.0, 1.2)], rtol=1e-7)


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


def test_the_pdue_step_exchanges_only_halos_and_its_memory_falls_with_the_devices():
    problem, sizes = case("pdue").problem, []
    mesh = problem._layout.meshes[-1]
    for devices in 1, 3:
        city = solver._prepared(part_of(problem, Numbers), mesh, mesh.is_open, Hardware.of(devices))
        state = relaxation._start(city, None, None, np.True_)
        program = jax.jit(relaxation._step).lower(city, state).compile()
        sizes.append(bytes_on_a_device(state._replace(record=None)) + program.memory_analysis().temp_size_in_bytes)
    found = exchanges(program)
    assert {count for kind, count in found if kind == "collective-permute"} == {city.cells.row}
    assert {kind for kind, _ in found} == {"collective-permute", "all-reduce"}
    assert max(count for kind, count in found if kind == "all-reduce") <= relaxation.MEMORY
    assert sizes[0] > 2.6 * sizes[1]  # 25 rows, and 9


@slow
@pytest.mark.parametrize("name", ["origins", "strips"])
def test_the_memory_of_admm_falls_with_the_devices(name):
    sizes = []
    for devices in 1, 3:
        city = prepare(case(name).problem, OSHER_SETHIAN, 1e-6, Hardware.of(devices))
        state = methods._start(admm.start, city, None)
        sizes.append(bytes_on_a_device((state.iterate, state.bounds if name == "origins" else ())))
    assert sizes[0] > 2.2 * sizes[1]  # 5 origins and 2, or 23 rows and 8
    program = jax.jit(admm.step).lower((city, np.int32(20)), state).compile()
    assert name == "strips" or "all-gather" not in {kind for kind, count in exchanges(program) if count > 6}


def test_each_device_keeps_the_chains_of_its_own_destinations():
    problem, hardware = case("logit").problem, Hardware.of(3)
    market = market_of(problem, survey(problem, None), hardware)
    chains = jax.jit(lambda market: loading.load(market, 3 + market.costs.fixed, np.inf, False)[1])(market)
    assert all(3 * leaf.addressable_shards[0].data.size == leaf.size for leaf in jax.tree.leaves(chains))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"devices": 4}, "JAX sees 3.*jax_num_cpu_devices"),
        ({"devices": 0}, "a number from 1"),
        ({"devices": "gpu"}, "a number from 1"),
        ({"progress": True}, "Give a function"),
        ({"wide": "yes"}, "True, False"),
        ({"checkpoints": "file.npz"}, "jaxtraffic.Checkpoints"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        case("logit").solve(**options)
