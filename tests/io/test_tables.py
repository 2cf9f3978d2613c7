import numpy as np
import pytest

from jaxtraffic import InputError
from jaxtraffic.io.tables.reading import read_matrix, read_table

COLUMNS = {"origin_x": (), "volume": ("trips",)}
PLAIN = "origin_x,volume,name\n0.25,1250.5,Zoé\n-3,7,b\n"


def read(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, COLUMNS).numbers(*COLUMNS).tolist()


@pytest.mark.parametrize(
    "content",
    [
        *(
            PLAIN.encode(name)
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", ";"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "   "),
        PLAIN.replace(",", " , ").rstrip(),
        PLAIN.replace("-", "\u2212"),
        PLAIN.replace("1250.5", '"1,250.5"'),
        "sep=;\norigin_x;volume\n0,25;1.250,5\n-3;7\n",
        'Morning peak, 2019\n\n,,\n Origin X ,note,TRIPS,\n\n0.25,,1250.5,\n,,\n-3,"two\nlines",7e0,\n',
        "# origin_x volume\n2.5e-01 1.2505e+03\n# a remark\n-3 7\n",
        "trips,origin_x\n1250.5,.25\n+7,-3.\n",
    ],
)
def test_reads_tables_as_people_save_them(tmp_path, content):
    assert read(tmp_path, content) == [[0.25, 1250.5], [-3, 7]]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("origin_x,volumes\n1,2\n", "no column is headed volume"),
        ("origin_x,volume,trips\n1,2,3\n", "could both be"),
        ("origin_x,volume\n", "nothing below the header"),
        ("origin_x,volume\n1,2\n0,25,3\n", "line 3 has 3 cells"),
        ("origin_x,volume,name\n1,2,a\n0.25,3\n4,5,c\n", "line 3 has 2 cells"),
        ("origin_x,volume\n1,2\n\n1,\n", "line 4, volume: an empty cell"),
        ("origin_x,volume\n1,2\nTotal,2\n", "line 3, origin_x: 'Total' is not a number"),
        ("origin_x,volume\n1,1_0\n", "not a number"),
        ('origin_x,volume\n1,"1,250"\n', "'1,250' is ambiguous"),
        ("origin_x;volume\n1;1.250\n", "'1.250' is ambiguous"),
        ("origin_x;volume\n0,5;2.5\n", "another decimal mark"),
        ('origin_x,volume,name\n1,2,"a\n3,4,b\n', "quotation mark"),
        (b"PK\x03\x04\x14\0\0\0\x81\x8d" + bytes(range(256)), "not a text file"),
    ],
)
def test_names_what_it_cannot_read(tmp_path, content, words):
    with pytest.raises(InputError, match=words) as error:
        read(tmp_path, content)
    assert "table.csv" in str(error.value)


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2\n3,4\n",
        "sep=;\r\nSpeeds, by zone;\r\n1,5;2\r\n3;4\r\n",
        "# a note, here\n1.5 2\n\n3  4",
        "1.5\t2\t\n3\t4\t",
    ],
)
def test_reads_a_matrix(tmp_path, text):
    (tmp_path / "m.csv").write_bytes(text.encode())
    assert read_matrix(tmp_path / "m.csv").tolist() == [[1.5, 2], [3, 4]]


def test_damaged_tables_give_numbers_or_a_clean_error(tmp_path):
    random, outcomes = np.random.default_rng(0), set()
    for _ in range(400):
        content = bytearray(PLAIN.encode())
        for place in random.integers(len(content), size=3):
            content[place] = random.choice(list(b'\0\n\t ",;.-e1#\xff'))
        try:
            outcomes.add(len(read(tmp_path, bytes(content))[0]))
        except InputError:
            outcomes.add("refused")
    assert outcomes == {2, "refused"}
