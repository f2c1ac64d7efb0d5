import pytest

import tilestream as ts
from tilestream.reading.delimited import read_sheet

CLEAN = {"name": ["Müller, J", "007"], "x": [1234.5, -2.25], "n": [3, None]}


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    return read_sheet(str(tmp_path / "a.csv"), "a.csv", {"x"})


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('name,x,n\n"Müller, J",1234.5,3\n007,-2.25,\n', "utf-8"),
        ('Survey, 2020,,\r\n,,\r\nname,x,n,\r\n"Müller, J","1,234.5",3,\r\n007,-2.25,NA,\r\n,,,\r\n', "utf-8-sig"),
        ("sep=;\nname;x;n\n;[m];-\nMüller, J;1.234,5;3\n007;\u22122,25\nSource: our own survey\n", "utf-8"),
        ("# plots\rname\t x \tn\rMüller, J\t1\u00a0234,5\t3\r007\t-2,25\t#N/A", "utf-16"),
    ],
)
def test_a_file_as_a_spreadsheet_saves_it_reads_as_the_clean_one(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding).table().to_pydict() == CLEAN


def test_guesses_of_the_encoding_and_the_decimal_mark_are_said(tmp_path):
    with pytest.warns(ts.TilestreamWarning, match="Windows-1252"):
        assert read(tmp_path, "name;x\nMüller;1", "cp1252").columns["name"] == ["Müller"]
    with pytest.warns(ts.TilestreamWarning, match="read as a decimal"):
        assert read(tmp_path, "name;x\na;1.234").numbers("x") == 1.234
    assert read(tmp_path, "y;x\n0,5;1.234").numbers("x") == 1234


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("PK\x03\x04", "workbook"),
        ("x,y\n1,5,2,5\n", "Line 2 of a.csv has 4 cells"),
        ("x,y\n1,2\n\nabout 3,4\n", "Line 4 of a.csv has 'about 3' for x"),
        ('x,y\n"1,234",2\n', "decimals or thousands"),
        ('x,y\n1,"a\n2,b\n', "quote is never closed"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(ts.TilestreamError, match=cause):
        read(tmp_path, text).numbers("x")
