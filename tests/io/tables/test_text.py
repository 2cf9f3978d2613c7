import io
import zipfile

import pytest

from jaxtraffic import InputError
from jaxtraffic.io.tables.text import read_text

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
ROWS = "".join(f"{number};{7 * number % 1000},25;\n" for number in range(3000))
TEXTS = {
    "short": "id,name\n1,Zoé\n",
    "numbers alone": "1,2\n3,4",
    "mostly punctuation": "~~~~~~~~~~~~~~~~ Réseau ~~~~~~~~~~~~~~~~\n;;;;;;\n1;;;;;;\n",
    "one accent after many rows": f"id;volume;name\n{ROWS}1;2;Straße – Süd\n",
    "a title that names another encoding": "# encoding: cp1252\nid,name\n1,Genève\n",
}


@pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)
def test_text_comes_back_from_each_encoding_that_the_manual_lists(text, tmp_path):
    for encoding in ENCODINGS:
        for newline in "\n", "\r\n", "\r":
            (tmp_path / "a.csv").write_text(text, encoding, newline=newline)
            assert read_text(tmp_path / "a.csv") == text, encoding


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("end", ["", "\n"])  # An even number of bytes could be UTF-16 too.
def test_a_file_that_is_so_large_that_only_samples_of_it_are_judged(encoding, end, tmp_path):
    text = f"{ROWS * 300}1;2;Genève{end}"
    (tmp_path / "a.csv").write_text(text, encoding)
    assert (tmp_path / "a.csv").stat().st_size > 1e7
    is_same = read_text(tmp_path / "a.csv") == text  # A failure would take long to show as a difference.
    assert is_same


def test_a_workbook_and_a_text_that_is_cut_within_a_character_are_refused(tmp_path):
    with zipfile.ZipFile(workbook := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("sheet1.xml"), ROWS, zipfile.ZIP_DEFLATED)
    for content in workbook.getvalue(), workbook.getvalue() + b"\0", ROWS.encode("utf-16")[:-1]:
        (tmp_path / "a.csv").write_bytes(content)
        with pytest.raises(InputError, match="not a text file"):
            read_text(tmp_path / "a.csv")
