import numpy as np
import pytest
from PIL import Image

from jaxtraffic import InputError
from jaxtraffic.io.geo.frame import Frame
from jaxtraffic.io.scenarios.fields import Fields
from jaxtraffic.io.scenarios.places import Places
from jaxtraffic.io.scenarios.schema import GridSection

XS, YS = np.linspace(0, 3, 25), np.linspace(0, 2, 17)
X, Y = np.meshgrid(XS, YS, indexing="ij")
OPEN = ~((X < 1) & (Y >= 1))  # the north-west is blocked
GREY = Image.fromarray(255 * OPEN.T[::-1].astype(np.uint8))


def fields(folder, stretch=False, transparent=None, **named):
    places = Places(Frame(np.zeros(2), [XS[-1], YS[-1]], XS[1]), folder)
    return Fields(
        places, named, of_cells=False, section=GridSection(stretch=stretch, transparent=transparent), given={}
    )


def on_clear_background(colour, drawn):
    image = Image.new("RGBA", GREY.size, colour)
    image.putalpha(drawn)
    return image


@pytest.mark.parametrize(
    ("name", "image"),
    [
        *((f"{mode}.png", GREY.convert(mode)) for mode in ("1", "L", "P", "RGB", "RGBA")),
        *((f"{mode}.tif", GREY.convert(mode)) for mode in ("1", "L", "P")),
        ("deep.png", Image.fromarray(np.where(OPEN.T[::-1], 60000, 3000).astype(np.uint16))),
        ("photo.JPG", GREY.convert("RGB")),
        ("large.png", GREY.resize((250, 170), Image.Resampling.NEAREST)),
        ("small.png", GREY.resize((3, 2), Image.Resampling.NEAREST)),
        ("walls.png", on_clear_background("black", GREY.point(lambda value: 255 - value))),
        ("land.png", on_clear_background("white", GREY)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mask_is_north_up_and_open_where_white(tmp_path, name, image):
    image.save(tmp_path / name)
    np.testing.assert_array_equal(fields(tmp_path).mask(name), OPEN)


def test_transparent_parts_beside_light_and_dark_ones_need_their_colour(tmp_path):
    image = GREY.convert("RGBA")
    image.paste((0, 0, 0, 0), (20, 0, 25, 17))
    image.save(tmp_path / "land.png")
    with pytest.raises(InputError, match=r"grid\.transparent"):
        fields(tmp_path).mask("land.png")
    np.testing.assert_array_equal(fields(tmp_path, transparent="white").mask("land.png"), OPEN)
    np.testing.assert_array_equal(fields(tmp_path, transparent="black").mask("land.png"), OPEN & (XS[20] > X))


def test_a_mask_may_be_a_formula(tmp_path):
    np.testing.assert_array_equal(fields(tmp_path).mask("x >= 1 or y < 1"), OPEN)


def test_every_kind_of_file_gives_the_same_field(tmp_path):
    x, y = np.meshgrid(np.linspace(0, 3, 7), np.linspace(0, 2, 5), indexing="ij")
    values = x + 10 * y
    np.save(tmp_path / "a.npy", values)
    np.savetxt(tmp_path / "b.csv", values.T[::-1], delimiter=",")
    rows = np.random.default_rng(0).permutation(np.stack([values, x, y], axis=-1).reshape(-1, 3))
    np.savetxt(tmp_path / "c.csv", rows, delimiter=",", header="value,x,y")
    found = fields(tmp_path, total="a + b + c", a="a.npy", b="b.csv", c="c.csv")
    for name in "abc":
        np.testing.assert_allclose(found[name], X + 10 * Y, atol=1e-12)
    np.testing.assert_allclose(found["total"], 3 * (X + 10 * Y), atol=1e-12)


def test_a_nan_in_a_wall_does_not_spread(tmp_path):
    np.save(tmp_path / "a.npy", np.where(OPEN, X, np.nan))
    np.testing.assert_array_equal(fields(tmp_path, a="a.npy")["a"], np.where(OPEN, X, np.nan))


def test_resampled_gaps_stay_within_their_own_mask(tmp_path):
    values = np.where(np.random.default_rng(0).random((17, 11)) < 0.3, np.nan, 2.0)
    np.save(tmp_path / "a.npy", values)
    np.save(tmp_path / "open.npy", np.isfinite(values))
    found = fields(tmp_path, a="a.npy")
    np.testing.assert_allclose(found["a"], np.where(found.mask("open.npy"), 2, np.nan))


def test_a_transposed_or_distorted_array_is_refused_unless_it_is_to_be_stretched(tmp_path):
    np.save(tmp_path / "a.npy", X.T)
    with pytest.raises(InputError, match=r"orientation.*grid\.stretch"):
        fields(tmp_path, a="a.npy")
    np.testing.assert_allclose(fields(tmp_path, stretch=True, a="a.npy")["a"], 1.5 * Y, atol=1e-12)
    np.save(tmp_path / "a.npy", X[:, :2])
    with pytest.raises(InputError, match=r"stretched.*grid\.stretch"):
        fields(tmp_path, a="a.npy")
    np.testing.assert_allclose(fields(tmp_path, stretch=True, a="a.npy")["a"], X)


@pytest.mark.parametrize(
    ("named", "words"),
    [
        ({"a": "b", "b": "a + 1"}, "by way of itself"),
        ({"x": 1}, "taken"),
        ({"a": "missing.png"}, "fields.a: there is no file"),
        ({"a": "text.png"}, "not an image"),
        ({"a": "objects.npy"}, "not a whole .npy file of numbers"),
        ({"a": "speeds.csv"}, "no column is headed value"),
        ({"a": "pandas.csv"}, "header=False"),
        ({"a": "short.csv"}, "covers x from 0 to 1"),
    ],
)
def test_refuses_bad_fields(tmp_path, named, words):
    (tmp_path / "text.png").write_text("not a picture")
    (tmp_path / "short.csv").write_text("x,y,value\n0,0,1\n0,2,1\n1,0,1\n1,2,1\n")
    (tmp_path / "speeds.csv").write_text("x,y,speed\n0,0,1\n")
    (tmp_path / "pandas.csv").write_text("0,1,2\n1.0,1.0,1.0\n1.0,1.0,1.0\n")
    np.save(tmp_path / "objects.npy", np.array([[None]]))
    with pytest.raises(InputError, match=words):
        fields(tmp_path, **named)
