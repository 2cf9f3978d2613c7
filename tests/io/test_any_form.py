"""Networks in every form that people save them in give the same; damaged ones give that or a clean error."""

import itertools
import re
import warnings

import numpy as np
import pytest

import jaxtraffic
from jaxtraffic import InputError, InputWarning
from jaxtraffic.grid import Grid
from jaxtraffic.io.tables import text as texts
from tests.io.test_networks import GMNS, TNTP, read

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]


def contents(folder):
    network, trips = read(folder)
    numbers = {name: values for name, values in network.columns.items() if values.dtype.kind == "f"}
    ends = network.node_id[network.from_node], network.node_id[network.to_node]
    return [*ends, network.passable, network.coordinates, numbers, *trips[:3]]


def saved(folder, files, change=str, **options):
    for name, text in files.items():
        (folder / name).write_text(change(text), **{"encoding": "utf-8"} | options)
    return folder


def respelled_csv(text, random):
    rows = [[*line.split(","), f"café {number}"] for number, line in enumerate(text.splitlines())]
    order, delimiter = random.permutation(len(rows[0])), str(random.choice([",", ";", "\t"]))
    rows[0] = [str(random.choice([cell.upper(), cell.title(), f" {cell}  ", f'"{cell}"'])) for cell in rows[0]]
    if delimiter == ";":
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    lines = [delimiter.join(row[place] for place in order) for row in rows]
    for blank in "", delimiter * (len(order) - 1):
        lines.insert(random.integers(len(lines) + 1), blank)
    return "\n".join(["Réseau 2030, draft"] * random.integers(2) + lines) + "\n" * random.integers(2)


def respelled_tntp(text, random):
    changes = [
        str.upper,
        str.lower,
        lambda text: text.replace("THRU", "THROUGH"),
        lambda text: text.replace("\t", "   "),
        lambda text: text.replace("\n", " \n\n"),
        lambda text: re.sub(r"(?<=\d)\.(?=\d)", ",", text),
        lambda text: "Réseau, draft\n" + text,
    ]
    for change in changes:
        text = change(text) if text and random.integers(2) else text
    return text


@pytest.mark.parametrize(("files", "respelled"), [(GMNS, respelled_csv), (TNTP, respelled_tntp)], ids=["gmns", "tntp"])
def test_any_mixture_of_forms_gives_the_same_network(tmp_path, files, respelled):
    expected, random = contents(saved(tmp_path, files)), np.random.default_rng(0)
    for encoding, newline, _ in itertools.product(ENCODINGS, ["\n", "\r\n"], range(8)):
        saved(tmp_path, files, lambda text: respelled(text, random), encoding=encoding, newline=newline)
        np.testing.assert_equal(contents(tmp_path), expected)


@pytest.mark.parametrize("files", [GMNS, TNTP], ids=["gmns", "tntp"])
def test_damaged_networks_are_read_or_cleanly_refused(tmp_path, files):
    random, outcomes = np.random.default_rng(0), set()
    pieces = ["", "\n", "\t", " ", '"', ",", ";", ":", ".", "-", "~", "<", ">", "e999", "9" * 30, "nan", "²", "Origin"]

    def damaged(text):
        for _ in range(random.integers(3) if text else 0):
            place = random.integers(len(text))
            text = text[:place] + str(random.choice(pieces)) + text[place + random.integers(4) :]
        return text

    for _ in range(600):
        try:
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                network, trips = read(saved(tmp_path, files, damaged))
        except InputError:
            outcomes.add("refused")
            continue
        outcomes.add("read")
        assert np.all(trips.volumes > 0)
        assert np.all(network.columns.get("capacity", 0) >= 0)
    assert outcomes == {"read", "refused"}


def test_what_is_past_a_limit_is_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="limit of 40,000 along a side"):
        Grid.build((50_000, 2), 1)
    chain = {f"f{number}": f"f{number + 1}" for number in range(2000)} | {"f2000": 1}
    with pytest.raises(InputError, match="more than 20 fields wait"):
        jaxtraffic.load("one-pair", {"fields": chain})
    (tmp_path / "large.toml").write_bytes(b"#" * (2**20 + 1))
    monkeypatch.setattr(texts, "MAX_FILE_BYTES", 2**20)
    with pytest.raises(InputError, match="larger than the limit"):
        jaxtraffic.load(tmp_path / "large.toml")


def test_an_override_does_not_change_the_callers_object():
    grid = {"size": [1, 1], "spacing": 0.5}
    jaxtraffic.load("one-pair", {"grid": grid, "grid.spacing": 0.25})
    assert grid["spacing"] == 0.5
