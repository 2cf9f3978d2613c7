"""What would change the answer is applied or warned of, and each warning's remedy silences it."""

import warnings

import numpy as np
import openmatrix
import pytest

import jaxtraffic
from jaxtraffic import InputError, InputWarning

LINKS = "link_id,from_node_id,to_node_id,length,free_speed,lanes,capacity"
TOWN = {
    "node.csv": "node_id,x_coord,y_coord\n1,0,0\n2,1,0\n3,2,0\n",
    "link.csv": f"{LINKS}\n1,1,2,1,60,1,1800\n2,2,3,1,60,1,1800\n3,1,3,5,60,1,1800\n",
    "demand.csv": "o_zone_id,d_zone_id,volume\n1,3,100\n",
}
CTM = {"model": "ctm", "time_step": 1, "horizon": 20, "demand_duration": 5, "units": {"time": "min"}}
CTM["baseline"] = "equal"  # To find an equilibrium would compile the model for each network.
# Each of the first two links is a kilometre long, and the third is twice that.
DEGREES = "node_id,x_coord,y_coord\n1,10,50\n2,10,50.009\n3,10,50.018\n"
UTM = "node_id,x_coord,y_coord\n1,500000,5000000\n2,500020,5000000\n3,500040,5000000\n"


def links(*rows, more=""):
    return {"link.csv": "\n".join([LINKS + more, *rows])}


def with_column(name, *cells):
    header, *rows = TOWN["link.csv"].split()
    return {"link.csv": "\n".join([f"{header},{name}", *(f"{a},{b}" for a, b in zip(rows, cells, strict=True))])}


@pytest.fixture
def load(tmp_path):
    def load(files=(), **keys):
        for name, text in (TOWN | dict(files)).items():
            (tmp_path / name).write_text(text, encoding="utf-8")
        return jaxtraffic.load(tmp_path, keys).problem

    return load


def times(problem):
    return (problem.parameters["free_flow_time"] + problem.fixed_cost).tolist()


@pytest.mark.parametrize(
    ("files", "words", "remedy", "expected"),
    [
        (
            links("1,1,2,5280,60,1,900", "2,2,3,5280,60,1,900") | {"config.csv": "long_length,speed\nmile,mph"},
            "2 links .* 5,280 minutes",
            {"network_length_unit": "ft"},
            [1, 1],
        ),
        (
            links("1,1,2,1,60,1,900", "2,2,3,1,60,1,900") | {"config.csv": "long_length\nm"},
            "takes 0.001 minutes",
            {"network_length_unit": "km"},
            [1, 1],
        ),
        (
            links("1,1,2,1,60,1,900", "2,2,3,1,60,1,900") | {"node.csv": DEGREES, "config.csv": "speed\nmph"},
            'by the nodes\' coordinates, the unit of length is "km"',
            {"network_length_unit": "km"},
            [1 / 1.609344] * 2,
        ),
        (
            links("1,1,2,20,60,1,900", "2,2,3,20,60,1,900") | {"node.csv": UTM},
            'takes 20 minutes, .* is "m" or "ft"',
            {"network_length_unit": "m"},
            [0.02, 0.02],
        ),
        (with_column("vdf_fftt", 60, 60, 300), "3 links .* 60 times", {"network_time_unit": "s"}, [60, 60, 300]),
        (
            {"link.csv": "from,to,fftt,capacity\n1,2,60,9\n2,3,60,9", "node.csv": DEGREES},
            "driven at 1 km/h",
            {"network_time_unit": "s"},
            [60, 60],
        ),
        (with_column("toll", 0, "", 2), "toll .* on 1 link", {"toll_factor": 3}, [1, 1, 11]),
        (with_column("vdf_toll", 1, 0, 2), "toll .* on 2 links", {"toll_factor": 3}, [4, 1, 11]),
        (with_column("VDF_PHF1", 1, 0.5, 1), r"capacity \* vdf_phf1", {"ignore": ["vdf_phf1"]}, [1, 1, 5]),
        (with_column("allowed_uses", "walk;bike", "", "c"), "1 link leave out cars", {"uses": ["car"]}, [np.inf, 1, 5]),
        ({"movement.csv": "ib_link_id,ob_link_id\n1,2"}, "movement.csv has 1 row", {"turns": False}, [1, 1, 5]),
        ({"link_tod.csv": "link_id,lanes\n1,2"}, "time of day", {"ignore": ["link_tod.csv"]}, [1, 1, 5]),
        (
            {"demand.csv": "origin,destination,volume,mode\n1,3,1,car\n1,3,1,bus"},
            "mode has 2 different values",
            {"ignore": ["mode"]},
            [1, 1, 5],
        ),
    ],
)
def test_a_warning_and_its_remedy(load, files, words, remedy, expected):
    with pytest.warns(InputWarning, match=words):
        load(files)
    assert times(load(files, **remedy)) == pytest.approx(expected)


def test_plausible_units_draw_no_warning(load):
    assert times(load(links("1,1,2,1.1,60,1,900", "2,2,3,1,60,1,900") | {"node.csv": DEGREES})) == [1.1, 1]


def test_a_capacity_for_all_lanes(load):
    files = links("1,1,2,1,60,3,5700", "2,2,3,1,60,2,99999", "3,1,3,1,60,1,9000")
    with pytest.warns(InputWarning, match="line 2: this link has several lanes.*capacity_per_lane = false"):
        assert load(files).parameters["capacity"].tolist() == [17100, 199998, 9000]
    assert load(files, capacity_per_lane=False).parameters["capacity"].tolist() == [5700, 99999, 9000]


@pytest.mark.parametrize("model", [{}, CTM], ids=["assignment", "ctm"])
def test_links_are_closed_by_their_lanes_and_types_and_need_no_numbers(load, model):
    files = links("1,1,2,1,60,1,900,road", "2,2,3,1,60,1,900,Road", "3,1,3,,,,,path", more=",facility_type")
    lanes = {"link.csv": files["link.csv"].replace(",,,,,", ",1,,0,,")}
    with pytest.warns(InputWarning, match="line 4: this link has no lanes"):
        problems = [load(lanes, **model)]
    problems += [load(files, **model, link_types=["road"]), load(files, **model, exclude_link_types=["path"])]
    for problem in problems:
        assert problem.paths == [[[1, 2]]] if model else times(problem) == [1, 1, np.inf]
    with pytest.raises(InputError, match=r"no link has the type 'raod'\. Did you mean 'road'"):
        load(files, **model, link_types=["raod"])


def test_defaults_fill_blank_cells_in_both_models(load):
    files = links("1,1,2,2,,2,", "2,2,3,,30,1,900", "3,1,3,,,1,900")
    with pytest.raises(InputError, match=r"line 3 has no travel time.*holds for 1 more, line 4"):
        load(files, defaults={"free_speed": 60, "capacity": 500})
    problem = load(files, defaults={"free_speed": 60, "length": 3, "capacity": 500})
    assert (times(problem), problem.parameters["capacity"].tolist()) == ([2, 6, 3], [1000, 900, 900])
    problem = load(files, **CTM, defaults={"speed": 0.5, "length": 3, "capacity": 10})
    assert (np.bincount(problem.cell_link).tolist(), problem.capacity[0].tolist()) == ([4, 6, 6], [10, 15, 15])


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (["1,1,2,x,60,1,9", "2,2,3,y,60,1,9", "3,1,3,z,60,1,9"], "'x' is not a number.*2 more, from line 3 to line 4"),
        (["1,1,7,1,60,1,900", "2,8,3,1,60,1,900"], "the node 7 is not in.*1 more, line 3"),
        (["1,1,2,-1,60,1,9", "2,2,3,1,60,1,-9"], "the length is -1.*1 more, line 3"),
        (["1,1,2,1", "2,2,3,1"], "line 2 has 4 cells.*1 more, line 3"),
    ],
)
def test_a_refusal_counts_the_rows_of_its_kind(load, rows, words):
    with pytest.raises(InputError, match=words):
        load(links(*rows))


def test_an_exact_header_beats_a_similar_one_and_a_usual_one_beats_a_fallback(load):
    nodes = {"node.csv": "_zone_id,node_id,zone_id\n9,1,1\n9,2,\n9,3,3"}
    assert load(nodes | {"demand.csv": "total,orig_taz,dest_taz,flow\n5,1,3,7"}).demand.tolist() == [7]
    assert load({"demand.csv": "orig_taz,dest_taz,total\n1,3,5"}).demand.tolist() == [5]


@pytest.mark.parametrize("model", [{}, CTM], ids=["assignment", "ctm"])
def test_a_refusal_for_no_path_names_through_zones_only_if_that_is_the_cause(load, model):
    files = links("1,1,2,1,60,1,900", "2,2,3,1,60,1,900") | {"node.csv": "node_id,node_type\n1,\n2,centroid\n3,"}
    with pytest.raises(InputError, match="through_zones=true"):
        load(files, **model)
    assert load(files, **model, through_zones=True).demand.sum() > 0
    with pytest.raises(InputError, match="no path") as refusal:
        load(files | {"demand.csv": "origin,destination,volume\n3,1,5"}, **model)
    assert "through_zones" not in str(refusal.value)


def test_ctm_warns_of_paths_through_zones(load):
    files = {"node.csv": "node_id,zone_id\n1,1\n2,2\n3,3\n4,"}
    with pytest.warns(InputWarning, match="1 zone that looks like a centroid.*the node 2.*through_zones=false"):
        load(files, **CTM)
    files["demand.csv"] = "origin,destination,volume\n1,3,60\n2,3,60"
    assert load(files, **CTM, through_zones=False).paths == [[[3]], [[2]]]


def test_zones_are_the_nodes_of_their_ids_on_request(load):
    files = {"node.csv": "node_id,zone_id\n1,1\n2,1\n3,3"}
    with pytest.warns(InputWarning, match='1 zone has several nodes.*centroids = "same-id"'):
        load(files)
    for centroids, nodes in ("same-id", [1]), ([2], [2]), ([], [1, 2]):
        network = load(files, centroids=centroids).network
        assert network.node_id[network.node_zone == 0].tolist() == nodes


@pytest.mark.parametrize(
    "text",
    [
        ",1,2,3\n1,0,5,7.5\n2,,0,2\n3,0,0,0",
        "Trips in 2030\n\nfrom/to;3;1;2;Total\n1;7,5;0;5;12,5\n2;2;-;0;2\nTotal;9,5;0;5;14,5",
        '"2" "3"\n"1" 5 7.5\n"2" 0 2',
        "origin\t2\t3\n1\t5\t7.5\n2\t0\t2",
        "0,5,7.5\n0,0,2\n0,0,0",
    ],
)
def test_a_demand_as_a_matrix(load, text):
    with warnings.catch_warnings(record=True, action="always") as caught:
        problem = load({"demand.csv": text})
    assert len(caught) == text.startswith("0,")
    trips = zip(problem.origins, problem.destinations, problem.demand.tolist(), strict=True)
    assert sorted(trips) == [(1, 2, 5), (1, 3, 7.5), (2, 3, 2)]


@pytest.mark.parametrize(
    ("text", "words"),
    [("a,b,n\n1,3,5", "no column is headed origin.*Or give a matrix"), (",2,3\n1,5\n2,0,1", "line 2 has 1 volumes")],
)
def test_what_is_no_matrix_is_refused(load, text, words):
    with pytest.raises(InputError, match=words):
        load({"demand.csv": text})


def test_omx_as_the_openmatrix_package_writes_it(load, tmp_path):
    with openmatrix.open_file(tmp_path / "trips.omx", "w") as file:
        file["car"] = np.array([[0, 0, 0], [7, 0, 5], [0, 0, 0]], np.float32)
        file["lorry"] = np.array([[0, 0, 0], [0, 0, 0], [2, 0, 0]])
        file.create_mapping("taz", [3, 1, 2])
        file.create_mapping("district", [1, 1, 2])
    problem = load(trips="trips.omx", classes=[{"name": "car"}, {"name": "lorry", "pce": 2}])
    trips = zip(problem.origins, problem.destinations, problem.demand.tolist(), strict=True)
    assert list(trips) == [(1, 3, 7), (1, 2, 5), (2, 3, 2)]
    assert load(trips="trips.omx:lorry:taz").demand.tolist() == [2]
    (tmp_path / "text.omx").write_text("origin,destination,volume")
    for name, words in [
        ("trips.omx", "has the matrices car, lorry"),
        ("trips.omx:lory", "Did you mean 'lorry'"),
        ("trips.omx:car:district", "no lookup has a different zone"),
        ("text.omx", "not an OMX file"),
        ("none.omx", "there is no file"),
    ]:
        with pytest.raises(InputError, match=words):
            load(trips=name)


def test_classes_and_turns_reach_the_problem(load):
    files = with_column("allowed_uses", "", "auto", "truck|auto")
    files["movement.csv"] = "node_id;ib_link_id;ob_link_id;penalty\n2;1;2;30"
    lorry = {"name": "lorry", "uses": ["truck"], "pce": 2, "distance_factor": 0.5, "demand_scale": 0.1}
    problem = load(files, turns=True, uses=["sov"], classes=[{"name": "car"}, lorry])
    assert (problem.demand.tolist(), problem.pce.tolist(), problem.turn_penalty.tolist()) == ([100, 10], [1, 2], [0.5])
    assert problem.class_fixed_cost.tolist() == [[0, 0, 0], [0.5, np.inf, 2.5]]
    assert load(turns=[{"ib_link_id": 1, "ob_link_id": 2, "penalty": 3}]).turn_penalty.tolist() == [3]
    with pytest.raises(InputError, match="would each have the whole demand"):
        load(turns=False, classes=[{"name": "car"}, {"name": "van"}])
    with pytest.raises(InputError, match="select_links: selected: the network has no link 9"):
        load(turns=False, output={"select_links": [9]})


def test_ctm_reads_the_end_of_each_rows_flow(load):
    problem = load({"demand.csv": "origin,destination,start,end,flow\n1,3,0,2,60\n1,3,2,3,120\n2,3,1,,60"}, **CTM)
    assert problem.demand.T.tolist() == [[1, 1, 0, 0, 0, 0], [0, 0, 2, 0, 0, 0], [0, 1, 1, 1, 1, 1]]
    with pytest.raises(InputError, match=r"1 of the table's rows.*no later than they start"):
        load({"demand.csv": "origin,destination,start,end,flow\n1,3,2,2,60"}, **CTM)
