"""The built-in scenarios: the TOML files beside this one. The first line of each says what it is."""

from importlib.resources import files

from jaxtraffic.errors import require_choice


def example_names() -> list[str]:
    """Return the names of the built-in scenarios."""
    return sorted(file.name.removesuffix(".toml") for file in files(__name__).iterdir() if file.name.endswith(".toml"))


def example_text(name: str) -> str:
    """Return the TOML text of a built-in scenario."""
    require_choice("example", name, example_names())
    return (files(__name__) / f"{name}.toml").read_text(encoding="utf-8")
