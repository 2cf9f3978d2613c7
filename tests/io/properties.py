"""What the tests of properties share. Their examples follow from a fixed seed, and none is stored."""

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st


def seeded(examples):
    """Return the settings of a test. It may use `tmp_path`, if each example writes its files anew."""
    ignored = [HealthCheck.function_scoped_fixture, HealthCheck.too_slow]
    return settings(
        max_examples=examples, derandomize=True, database=None, deadline=None, suppress_health_check=ignored
    )


def damaged(text, pieces):
    """Return the strategy of a text in which up to three short stretches are replaced by pieces."""

    def edit(changes):
        edited = text
        for place, length, piece in changes:
            edited = edited[:place] + piece + edited[place + length :]
        return edited

    change = st.tuples(st.integers(0, len(text)), st.integers(0, 3), st.sampled_from(pieces))
    return st.lists(change, min_size=1, max_size=3).map(edit)
