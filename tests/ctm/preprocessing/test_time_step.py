import re

import numpy as np
import pytest

import jaxtraffic
from jaxtraffic import InputError, ctm
from jaxtraffic.network import Network
from jaxtraffic.network.alternatives import Alternatives

TRIP = ctm.Trip(0, 3, [2], period=4)


def roads(*rows):
    names = "from_node_id", "to_node_id", "length"
    return Network.build(dict(zip(names, zip(*rows, strict=True), strict=True)) | {"speed": 1, "capacity": 10})


def build(network, *trips, **options):
    return ctm.Problem.build(network, trips, **{"horizon": 30, "baseline": "shortest"} | options)


def named_step(refusal):
    return float(re.search(r"Set time_step = ([\d.]+)", str(refusal.value))[1])


def test_a_chosen_step_keeps_the_total_time_with_the_step_in_the_buffer():
    problem = build(roads((0, 1, 0.37), (1, 2, 0), (2, 3, 8.31)), TRIP)
    assert float(ctm.objective(problem)) == pytest.approx(8 * 8.68, rel=0.02)
    assert problem.time_step >= 0.05
    assert build(roads((0, 1, 2), (1, 3, 5)), TRIP).time_step == 0.1  # 0.12 would not fit exactly


@pytest.mark.parametrize(
    ("rows", "trips", "options"),
    [
        ([(0, 1, 0.3), (1, 3, 4)], [TRIP], {}),
        ([(0, 3, 4.4), (1, 3, 4.6)], [TRIP, ctm.Trip(1, 3, [2], period=4)], {}),
        ([(0, 3, 2), (0, 1, 0.3), (1, 3, 7)], [TRIP], {"incidents": [ctm.Incident(1, 0, 9, 0)]}),
        ([(0, 1, 0.3), (1, 3, 4)], [], {"background": [ctm.Background(0, [2], period=4)]}),
    ],
    ids=["a short link", "errors that would cancel", "the way round", "the background"],
)
def test_a_coarse_step_is_refused_with_one_that_does(rows, trips, options):
    with pytest.raises(InputError, match="changes the free-flow time") as refusal:
        build(roads(*rows), *trips, time_step=1, **options)
    problem = build(roads(*rows), *trips, time_step=named_step(refusal), **options)
    assert problem.time_step >= 0.1
    assert build(roads(*rows), *trips, time_step=1, round_lengths=True, **options).time_step == 1


def test_a_path_that_does_not_fit_the_step_is_refused_only_if_it_is_taken():
    network = roads((0, 3, 3), (0, 1, 0.3), (1, 2, 0.3), (2, 3, 3))
    assert len(build(network, TRIP, time_step=1).paths[0]) == 2
    with pytest.raises(InputError, match="changes the free-flow time"):
        ctm.solve(build(network, TRIP, time_step=1, baseline="equal"), method="simulate", bound="free-flow")


@pytest.mark.data
def test_anaheim_keeps_its_free_flow_time(public_data):
    def load(**more):
        keys = {"model": "ctm", "horizon": 30, "demand_duration": 1, "units.time": "min", "baseline": "shortest"}
        return jaxtraffic.load(public_data / "tntp/Anaheim", keys | more).problem

    with pytest.raises(InputError, match="changes the free-flow time") as refusal:
        load(time_step=1)
    for problem in load(time_step=named_step(refusal)), load():
        network = problem.network
        times = network.columns["length"] / network.columns["speed"]
        index = {name: link for link, name in enumerate(network.link_id.tolist())}
        paths = [[index[name] for name in own[0]] for own in problem.paths]
        alternatives = Alternatives(network, times)
        shortest = [alternatives.shortest(network.from_node[path[0]], network.to_node[path[-1]]) for path in paths]
        volume = np.asarray(problem.demand).sum(axis=0)
        modelled = problem.time_step * np.bincount(problem.cell_link)
        assert volume @ [modelled[path].sum() for path in paths] == pytest.approx(
            volume @ [times[list(path)].sum() for path in shortest], rel=0.02
        )
        assert problem.time_step >= 0.1
