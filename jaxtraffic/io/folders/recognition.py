"""Recognise the files of jaxtraffic in a folder that has no record of them, as versions up to 0.2 left it.

A file counts only if it has the name and the form that those versions gave it, and agrees with the files that were
written with it. Whatever is in doubt is taken for the user's.
"""

import csv
import json
import mmap
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jaxtraffic.errors import InputError
from jaxtraffic.io.results.reading import RESULT_FILE, SUMMARY_FILE, as_attribute, open_lazily

_LINK = "link_id,from_node_id,to_node_id"
_TRIP = "o_zone_id,d_zone_id(,class)?"
_PATH = "trip,origin,destination,path"
# These are the first lines of the tables.
_HEADERS = {
    "od_costs": "(origin,destination,)?origin_x,origin_y,destination_x,destination_y,volume,cost",
    "links": f"{_LINK},(volume,cost,travel_time,marginal_toll.*|length,cells,modelled_length,rounding,.*,priority)",
    "skims": f"{_TRIP},demand,volume,cost(,time)?(,distance)?(,toll)?",
    "destination_flows": f"{_LINK},d_zone_id,volume",
    "turns": "node_id,ib_link_id,ob_link_id,penalty,volume",
    "paths": f"{_TRIP},volume,cost,links,nodes|{_PATH},links",
    "select_link_trips": f"selection,{_TRIP},volume",
    "select_link_flows": f"selection,{_LINK},volume(,volume_.*)?",
    "inflow": "time,group,departures,arrivals",
    "trajectories": "vehicle,group,time,x,y",
    "cells": "time,link_id,cell,density,flow,initial_density,initial_flow",
    "queues": "time,origin,queue,initial_queue",
    "shares": f"time,{_PATH},demand,share,advice,initial_share,marginal_cost",
    "control_curve": "controlled_share,objective,converged",
    "refine": "trip(,cost_at_[^,]+)+(,extrapolated_cost,error_estimate)?",
}
# The numbers in these columns of a table are in the result too.
_STORED_COLUMN = re.compile(
    "(initial_)?(volume|density|flow|queue|share)|(marginal_)?(cost|toll)|(travel_)?time|capacity|demand|distance|"
    "penalty|advice|objective|departures|arrivals|(origin|destination)_[xy]"
)
_FIGURES = (
    "metric|intensity|queues|distance|flows|density|shares|control|(potential|flow)(_[0-9]+)?|trajectories|inflow|"
    "speed_cuts|fundamental_diagram|convergence|comparison|refine"
)
_MAPS = (
    "mask|metric|intensity|queue_delay|area_arrivals|field_[a-zA-Z0-9_]+|distance|flux_[xy]|origin_area|free_speed|"
    "(density|potential|velocity_[xy]|centre|demand)(_[0-9]+)?"
)
OUTPUT_NAME = re.compile(
    rf"result\.nc|(summary|refine)\.json|({'|'.join(_HEADERS)})\.csv|({_FIGURES})\.(png|pdf|svg)|animation\.gif|"
    rf"({_MAPS})\.tif|(links|paths|trajectories)\.geojson|skims\.omx"
)
# These are the marks of the library that wrote each kind of file, and of our options. An editor does not keep them.
_FORMS = {
    ".png": rb"\x89PNG.{37}Software\0Matplotlib .{0,80}pHYs\0\0\x1e\xc2\0\0\x1e\xc2.*IEND.{4}",  # 200 dots an inch
    ".pdf": rb"%PDF-1.4\n%\xac\xdc \xab\xba\n(?!.*%%EOF.*%%EOF).*/Producer \(Matplotlib.*%%EOF\n",
    ".svg": rb"<\?xml[^\n]*\n<!DOCTYPE svg .{0,1000}<dc:title>Matplotlib .*</svg>\r?\n",
    ".gif": rb"GIF89a.{0,800}NETSCAPE2\.0\x03\x01\0\0\0!\xf9\x04\0.*;",
    ".tif": rb'II.*<Item name="DESCRIPTION" sample="0" role="description">.*',
    ".geojson": rb'\{"type": "FeatureCollection", "features": \[(\{"type": "Feature", "geometry": (null|\{[^}]*\}), '
    rb'"properties": \{("origin": \d+(\}|, "origin_name")|"vehicle": 1, "group"|"link_id"[^}]*"to_node_id": [^,]*, '
    rb'"volume"|"o_zone_id"[^}]*"volume"|"origin"[^}]*"initial_volume").*)?\]\}',
}
# A file that is this many seconds newer than those written with it has been changed. Copying them takes less.
_SAME_TIME = 600


def recognised_files(folder: Path) -> list[Path]:
    """Return the files in a folder that jaxtraffic evidently wrote, and that show no sign of a change."""
    named = [path for path in sorted(folder.glob("*.*")) if OUTPUT_NAME.fullmatch(path.name)]
    result = None
    with suppress(OSError, InputError), open_lazily(folder / RESULT_FILE) as dataset:
        result = dataset.drop_vars([name for name, own in dataset.variables.items() if own.ndim > 2]).load()
    times = {path.name: path.stat().st_mtime for path in named if _has_form(path, result)}

    def has_companion(path: Path) -> bool:
        names = _companions(path, list(times))
        return not names or any(times[path.name] <= times[name] + _SAME_TIME for name in names if name in times)

    return [path for path in named if path.name in times and has_companion(path)]


def _companions(path: Path, present: list[str]) -> list[str]:
    """Return the files of which one must have been written with this one, or none if its own form is proof enough."""
    if path.stem == "refine":
        return ["refine.json"]
    if path.suffix == ".csv":
        return [SUMMARY_FILE, RESULT_FILE]
    if path.suffix == ".tif":
        return ["mask.tif"]
    if path.stem == "convergence":  # Every model draws this figure, and some results have no other.
        others = [name for name in present if name.endswith(path.suffix) and name != path.name]
        return [path.name] if others or RESULT_FILE in present else [RESULT_FILE]
    if path.suffix == ".gif":
        return [f"convergence.{suffix}" for suffix in ("png", "pdf", "svg")]
    is_figure = path.suffix in (".png", ".pdf", ".svg")
    return [f"convergence{path.suffix}"] if is_figure and path.stem != "comparison" else []


def _has_form(path: Path, result: Any) -> bool:
    """Return whether a file is as we write it, and agrees with the folder's result if there is one."""
    if path.is_symlink() or not path.is_file():
        return False
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError, csv.Error):
        match path.suffix:
            case ".nc":
                return result is not None
            case ".json":
                return _is_json(path, result)
            case ".csv":
                return _is_table(path, result)
            case ".omx":
                return _is_omx(path)
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            is_other_mask = path.name == "mask.tif" and content.find(b">open to traffic<") < 0
            return not is_other_mask and bool(re.fullmatch(_FORMS[path.suffix], content, re.DOTALL))
    return False


def _is_json(path: Path, result: Any) -> bool:
    text = path.read_text("utf-8")
    content = json.loads(text)
    keys = {"format_version", "model", "converged", "versions" if path.name == SUMMARY_FILE else "observed_order"}
    compared = content if path.name == SUMMARY_FILE and result is not None else {}
    agrees = all(as_attribute(value) == result.attrs.get(key) for key, value in compared.items())
    return agrees and keys <= content.keys() and text == json.dumps(content, indent=2) + "\n"


def _is_table(path: Path, result: Any) -> bool:
    is_of_result = result is not None and path.name in json.loads(result.attrs.get("tables", "[]"))
    with path.open(newline="", encoding="utf-8") as file:
        if not re.fullmatch(f"({_HEADERS[path.stem]})\r\n", header := file.readline()):
            return False
        is_stored = [is_of_result and _STORED_COLUMN.fullmatch(name) for name in next(csv.reader([header]))]
        cells = (cell for row in csv.reader(file) for cell, wanted in zip(row, is_stored, strict=True) if wanted)
        numbers = np.fromiter(map(float, cells), float)
    stored = [own.values.ravel() for own in result.variables.values() if own.dtype.kind == "f"] if is_of_result else []
    agrees = np.isin(numbers[~np.isnan(numbers)], np.concatenate([[0.0], *stored])).all()
    return bool(agrees) and path.read_bytes().endswith(b"\r\n")


def _is_omx(path: Path) -> bool:
    import h5py

    with h5py.File(path, "r") as file:
        kinds = {name.partition("_")[0] for name in file["data"]} - {"time", "distance", "toll", "selected"}
        parts = set(file.attrs), set(file["lookup"]), kinds
    return parts == ({"OMX_VERSION", "SHAPE"}, {"zone_id"}, {"demand", "volume", "cost"})
