import inspect
import re
import shlex
import typing
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from pydantic import BaseModel

import jaxtraffic
from jaxtraffic.io.models import MODEL_NAMES, model_named
from tests.cli.test_commands import command

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


def commands(page):
    return re.findall(r"^jaxtraffic (.*)", "".join(blocks(page, "sh")), re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_examples_run_without_an_error_or_a_warning(page):
    exec("\n".join(blocks(page, "python")), {})


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_commands_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    for line in commands(page):
        if "SiouxFalls" in line:
            line = line.replace(
                "SiouxFalls", shlex.quote(str(request.getfixturevalue("public_data") / "tntp/SiouxFalls"))
            )
        assert command(*shlex.split(line, comments=True), "--no-plots").exit_code == 0, line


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
    assert set(keys_of(model_named(model).settings)) <= words_in_code(PAGES[f"{model}.md"] + PAGES["files.md"])


def members_of(public):
    names = [*dir(public), *(field.name for field in fields(public))] if is_dataclass(public) else []
    return [name for name in names if not name.startswith("_")]


def test_every_public_name_and_member_and_every_option_of_solve_is_in_the_reference():
    sections = {
        part.partition("\n")[0].strip("`"): words_in_code(part) for part in PAGES["reference.md"].split("\n## ")
    }
    for name in jaxtraffic.__all__:
        own = getattr(jaxtraffic, name)
        if not inspect.ismodule(own):
            assert name in sections["jaxtraffic"]
            continue
        options = inspect.signature(own.solve).parameters if name in MODEL_NAMES else ()
        members = {member for public in own.__all__ for member in members_of(getattr(own, public))}
        assert {*own.__all__, *options, *members} <= sections[own.__name__] | sections["Every model"]


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    folder = ROOT if page == "README.md" else ROOT / "docs"
    for path, _, anchor in (target.partition("#") for target in re.findall(r"\]\(([^):\s]+)\)", PAGES[page])):
        assert (folder / path).exists()
        headings = re.findall(r"^#+ (.*)", PAGES[Path(path or page).name], re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
