"""What jaxtraffic raises and warns of, and the wording that its messages share."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The input cannot be solved as it stands. The message gives the cause and the remedy."""


class InputWarning(UserWarning):
    """The input was accepted, but may not mean what was intended."""


class ConvergenceWarning(RuntimeWarning):
    """A solver stopped short of its tolerance."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put a file, line or key in front of any `InputError` raised within."""
    try:
        yield
    except InputError as error:
        error.args = (f"{place}: {error}",)
        raise


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the `known` words, or lists them if none is near."""
    choices = sorted(known)
    nearest = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(choices)}."


def require_choice(what: str, word: str, known: Iterable[str]) -> None:
    choices = list(known)
    if word not in choices:
        raise InputError(f"unknown {what} {word!r}. {suggestion(str(word), choices)}")
