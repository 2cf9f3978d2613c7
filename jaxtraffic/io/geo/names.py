"""The names of a file's features, which always come from one property."""

import unicodedata
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxtraffic.errors import InputError, suggestion
from jaxtraffic.network.ids import label, list_some

# These properties, in any case, may name the features without being asked for.
_USUAL_PROPERTIES = ("name", "zone_id", "zone", "district", "id")
# The member `id` of a feature is offered as a property of this name.
FEATURE_ID = "feature id"

# This holds the numbers of the features that have each name.
Naming = dict[str, list[int]]


class FeatureNames:
    """Finds the features of a file by name."""

    def __init__(self, path: Path, properties: Sequence[Mapping[str, Any]], ids: Sequence[Any]) -> None:
        self._path = path
        self._rows = [{**own, FEATURE_ID: number} for own, number in zip(properties, ids, strict=True)]
        self._keys = dict.fromkeys(key for row in self._rows for key in row)
        self._namings: dict[str, Naming] = {}
        usual = [key for name in _USUAL_PROPERTIES for key in self._keys if key.lower() == name and self._by(key)]
        # A GIS may number the rows by itself, from 0 or 1. Such numbers give way to a property that uses them too.
        numbers = self._by(FEATURE_ID)
        are_rows = any(numbers == {str(row + first): [row] for row in range(len(ids))} for first in (0, 1))
        gives_way = are_rows and any(numbers.keys() & self._by(key).keys() for key in usual)
        self._candidates = usual if gives_way or not numbers else [*usual, FEATURE_ID]

    def known(self, key: str | None = None) -> set[str]:
        """Return the names that a property gives, or that any of the usual ones do."""
        return {name for own in (self._candidates if key is None else [key]) for name in self._by(own)}

    def name_of(self, row: int) -> str:
        """Return a feature's name by the first of the usual properties that gives it one, or ""."""
        return next(filter(None, (_spelling(self._rows[row].get(key)) for key in self._candidates)), "")

    def selects(self, text: str) -> bool:
        """Return whether a text is a feature's name, or has the form `PROPERTY=NAME`."""
        return self._has_key(text) or any(_spelling(text) in self._by(key) for key in self._candidates)

    def find(self, text: str) -> list[int]:
        """Return the numbers of the features that `NAME` or `PROPERTY=NAME` stands for."""
        key, name = text.split("=", 1) if self._has_key(text) else (None, text)
        return self._by(self.property_of([name], key, f'"{self._path.name}:{{}}={name}"'))[_spelling(name)]

    def property_of(self, names: Collection[Any], key: str | None, example: str) -> str:
        """Return the property that holds all the names, or raise an `InputError` if there is none or a doubt.

        `key` is the property that the user has chosen, if any. `example` shows how to choose, with {} for the property.
        """
        wanted = sorted({_spelling(name) for name in names})
        keys = self._candidates if key is None else [key]
        missing = {own: [name for name in wanted if name not in self._by(own)] for own in keys}
        holders = [own for own in keys if not missing[own]]
        if not holders:
            raise InputError(self._describe_missing(wanted, missing, example))
        first, *others = holders
        for other in others:
            if differing := [name for name in wanted if self._by(first)[name] != self._by(other)[name]]:
                raise InputError(
                    f"in {self._path}, {differing[0]!r} is the {first} of one feature and the {other} of another. Say "
                    f"which is meant, as in {example.replace('{}', first, 1)} or {example.replace('{}', other, 1)}."
                )
        return first

    def _describe_missing(self, wanted: Sequence[str], missing: Mapping[str, Sequence[str]], example: str) -> str:
        best = min(missing, key=lambda key: len(missing[key]), default=None)
        start = f"{self._path} has no feature named {(wanted if best is None else missing[best])[0]!r}"
        start += "." if best is None else f" by its {best}."
        for key in self._keys:
            if self._by(key).keys() >= set(wanted):
                return f"{start} If the names are those of its {key}, write {example.replace('{}', key, 1)}."
        if best is None:
            return f"{start} Give its features the property name."
        others = f" Nor has it {list_some(missing[best][1:])}." if len(missing[best]) > 1 else ""
        return f"{start}{others} {suggestion(missing[best][0], self._by(best))}"

    def _has_key(self, text: str) -> bool:
        return "=" in text and text.partition("=")[0] in self._keys

    def _by(self, key: str) -> Naming:
        if key not in self._keys:
            raise InputError(f"{self._path} has no property {key!r}. {suggestion(key, self._keys)}")
        if key not in self._namings:
            naming = self._namings[key] = {}
            for number, row in enumerate(self._rows):
                if name := _spelling(row.get(key)):
                    naming.setdefault(name, []).append(number)
        return self._namings[key]


def _spelling(name: Any) -> str:
    """Return a name as text, in which a letter with an accent is one character however it was stored."""
    return unicodedata.normalize("NFC", label(name))
