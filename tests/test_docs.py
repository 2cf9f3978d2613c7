import inspect
import re
import shlex
import typing
from dataclasses import fields, is_dataclass
from enum import Enum
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from pydantic import BaseModel

import jaxtraffic
from jaxtraffic.io.models import MODEL_NAMES, model_named
from tests.cli.test_commands import COARSE, command

ROOT = Path(__file__).parent.parent
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


def commands(page):
    return re.findall(r"^jaxtraffic (.*)", "".join(blocks(page, "sh")), re.MULTILINE)


@pytest.fixture
def page_folder(page, tmp_path, monkeypatch):
    """Work in a folder that holds the files which the page tells its reader to save, with a coarser grid."""
    monkeypatch.chdir(tmp_path)
    for name, content in re.findall(r"Save this as `([^`]+)`:\n\n```\w+\n(.*?)```", PAGES[page], re.DOTALL):
        Path(name).write_text(content.replace("spacing = 50 ", "spacing = 200 "), encoding="utf-8")


@pytest.mark.slow
@pytest.mark.usefixtures("page_folder")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_examples_run_without_an_error_or_a_warning(page):
    exec("\n".join(blocks(page, "python")), {})


@pytest.mark.slow
@pytest.mark.usefixtures("page_folder")
@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_commands_run(page, request):
    for line in commands(page):
        arguments = shlex.split(line, comments=True)
        if "SiouxFalls" in arguments:
            arguments[1] = request.getfixturevalue("public_data") / "tntp/SiouxFalls"
        if arguments[0] in ("run", "refine"):
            arguments.append("--no-plots")
        if "river-bridge" in arguments:
            arguments += COARSE
        assert command(*arguments).exit_code == 0, line


def test_the_scenario_with_classes_loads(tmp_path):
    (tmp_path / "classes.toml").write_text(*blocks("docs/assignment.md", "toml"))
    (tmp_path / "my-network").mkdir()
    (tmp_path / "my-network/link.csv").write_text(
        "from_node_id,to_node_id,free_flow_time,capacity,toll,allowed_uses\n1,2,5,900,100,auto\n1,2,9,900,0,\n"
    )
    (tmp_path / "my-network/node.csv").write_text("node_id\n1\n2\n")
    for name in "cars.csv", "trucks.csv":
        (tmp_path / name).write_text("origin,destination,volume\n1,2,300\n")
    assert jaxtraffic.load(tmp_path / "classes.toml").problem.class_names == ("car", "truck")


@pytest.mark.parametrize("model", ["pdue", "ctm"])
def test_a_models_scenario_loads(model, tmp_path):
    (tmp_path / "city.toml").write_text(*blocks(f"docs/{model}.md", "toml"), encoding="utf-8")
    assert jaxtraffic.load(tmp_path / "city.toml").model == model


def test_the_readmes_scenario_loads(tmp_path):
    (tmp_path / "city.toml").write_text(*blocks("README.md", "toml"))
    (tmp_path / "trips.csv").write_text("origin_x,origin_y,destination_x,destination_y,volume\n5,5,30,20,900\n")
    Image.fromarray(~np.tri(300, 400, -280, bool)).save(tmp_path / "map.png")
    assert jaxtraffic.load(tmp_path / "city.toml").problem.grid.shape == (161, 121)


def keys_of(annotation):
    if inspect.isclass(annotation) and not typing.get_origin(annotation) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield field.alias or name
            yield from keys_of(field.annotation)
    for inner in typing.get_args(annotation):
        yield from keys_of(inner)


def words_in_code(text):
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", text))))


@pytest.mark.parametrize("model", MODEL_NAMES)
def test_every_scenario_key_is_in_the_manual(model):
    shared = "networks" if model in ("assignment", "ctm") else "maps"
    text = "".join(PAGES[f"docs/{name}.md"] for name in (model, shared, "files", "roads"))
    assert set(keys_of(model_named(model).settings)) <= words_in_code(text)


def public_objects():
    for name in jaxtraffic.__all__:
        own = getattr(jaxtraffic, name)
        if inspect.ismodule(own):
            yield from ((f"{name}.{inner}", getattr(own, inner)) for inner in own.__all__)
        else:
            yield name, own


def test_the_reference_has_a_page_for_each_public_subpackage():
    modules = [name for name in jaxtraffic.__all__ if inspect.ismodule(getattr(jaxtraffic, name))]
    listed = re.findall(r"^::: (jaxtraffic(?:\.\w+)?)$", "".join(PAGES.values()), re.MULTILINE)
    assert sorted(listed) == ["jaxtraffic", *(f"jaxtraffic.{name}" for name in modules)]


def test_the_docstrings_that_make_the_reference_describe_every_public_field_and_member():
    missing = []
    for name, public in public_objects():
        missing += [] if public.__doc__ else [name]
        if not inspect.isclass(public) or issubclass(public, Exception | Enum):
            continue
        text = "".join(base.__doc__ or "" for base in public.__mro__)
        described = words_in_code(text) | set(re.findall(r"^ +(\w+): ", text, re.MULTILINE))
        stored = [field.name for field in fields(public)] if is_dataclass(public) else getattr(public, "_fields", ())
        members = [own for own in vars(public) if own not in stored and not inspect.getdoc(getattr(public, own))]
        missing += [f"{name}.{own}" for own in (*stored, *members) if own not in described and own[0] != "_"]
    assert missing == []


@pytest.mark.parametrize("model", MODEL_NAMES)
def test_the_docstring_of_solve_describes_every_option(model):
    solve = getattr(jaxtraffic, model).solve
    assert set(inspect.signature(solve).parameters) <= set(re.findall(r"^ +(\w+): ", solve.__doc__, re.MULTILINE))


def test_the_gallery_shows_every_example():
    shown = re.findall(r"\(images/(.*)\.png\)", PAGES["docs/gallery.md"])
    assert sorted(shown) == sorted(path.stem for path in ROOT.glob("jaxtraffic/examples/*.toml"))


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {jaxtraffic.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere_in_the_plain_markdown(page):
    for path, _, anchor in (target.partition("#") for target in re.findall(r"\]\(([^):\s]+)\)", PAGES[page])):
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
