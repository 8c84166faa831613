"""Files as people save them."""

import gzip
import io

import numpy as np
import pytest

from jaxcrm.cli import commands, files
from jaxcrm.cli.columns import read_columns

CLEAN = "name,größe,kind,n\nAnn,1.5,a,1200\nBo,,b,3\nCy,-2.25,a,40\nDi,0.125,,7\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, data, *flags):
    (path := tmp_path / "in.csv").write_bytes(data.encode() if isinstance(data, str) else data)
    return read_columns(str(path), commands._parser().parse_args(["species", "-", *flags]))


SAME = {
    "clean": CLEAN,
    "semicolons and decimal commas": GERMAN,
    "thousands": GERMAN.replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("1200", '"1,200"'),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " , "),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "line ends": CLEAN.replace("\n", "\r"),
    "empty rows": CLEAN.replace("\n", "\r\n,,,\r\n\r\n"),
    "sep=": "sep=;\n" + GERMAN,
    "titles": "Survey, 2024\nby Ann,,,\n\n" + CLEAN,
    "last separators": CLEAN.replace("\n", ",\n"),
    "totals and a note": CLEAN + "Total,-0.625,,1250\n\nSource: Ann\n",
    "gaps": CLEAN.replace(",,b", ",#N/A,b").replace(",,7", ",NA,7").replace("-2", "−2"),
}


@pytest.mark.parametrize("name", SAME)
def test_every_form_reads_as_the_clean_file(name, tmp_path):
    columns = read(tmp_path, SAME[name])
    assert list(columns.values) == ["größe", "kind", "n"]
    assert columns.text("name") == ["Ann", "Bo", "Cy", "Di"]
    np.testing.assert_array_equal(columns.values["größe"], [1.5, np.nan, -2.25, 0.125])
    assert columns.values["kind"].tolist() == ["a", "b", "a", None]
    assert columns.values["n"].tolist() == [1200, 3, 40, 7]


@pytest.mark.parametrize(
    ("text", "flags", "values"),
    [
        ("h\n171,1\n165\n180,5\n", ["--decimal", ","], {"h": [171.1, 165, 180.5]}),
        ("a;b\n1,250;3\n2,500;1\n", ["--decimal", "."], {"a": [1250, 2500], "b": [3, 1]}),
        ("x,2019,2020\nu,5,1\nv,7,2\n", ["--header"], {"2019": [5, 7], "2020": [1, 2]}),
        (
            "a,b\n1,2\nlost,4\n5,6\n7,9",
            ["--gap", "lost"],
            {"a": [1, np.nan, 5, 7], "b": [2, 4, 6, 9]},
        ),
        ("a b\n1.5  2\n3.5 1\n", ["--sep", "space"], {"a": [1.5, 3.5], "b": [2, 1]}),
    ],
)
def test_an_unclear_file_is_refused_with_the_flag_that_settles_it(text, flags, values, tmp_path):
    with pytest.raises(ValueError, match=flags[0]):
        read(tmp_path, text)
    np.testing.assert_equal(read(tmp_path, text, *flags).values, values)


def test_headers_case_numbers_and_standard_input(tmp_path, monkeypatch):
    assert list(read(tmp_path, "5,1.5\n3,2\n").values) == ["column 1", "column 2"]
    assert list(read(tmp_path, '"a"\t"b"\n"u"\t1\t2\n"v"\t5\t2\n').values) == ["a", "b"]
    assert read(tmp_path, "Counts\nn\n5\n3\n3\n").values["n"].tolist() == [5, 3, 3]
    rows = "".join(f"{i},{i * 7 % 31},2024-01-{i % 3 + 1:02},{i % 4}\n" for i in range(12))
    assert list(read(tmp_path, "k,patient_id,day,x\n" + rows).values) == ["x"]
    assert list(read(tmp_path, "k,id,day,x\n" + rows, "--columns", "k,x").values) == ["k", "x"]
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(SAME["gzip"])))
    assert files.read_text("-", None) == (CLEAN, "UTF-8")


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("", "no rows"),
        (CLEAN + "Ed,1\n", "line 6 has 2 cells"),
        (CLEAN + '"Ed,1,a,2\n', "line 6 has a stray quote"),
        (b"PK\x03\x04\x14\x00", "Save a workbook as CSV"),
        (SAME["gzip"][:-9], "cut off"),
        (gzip.compress(b"0" * 2000), "which is the limit"),
        ("a;b\n1.5;2,5\n", "both decimal points"),
        ("a,b\n5 mm,1\n7.5 mm,2\n", "other marks"),
        ("a,b\n5%,1\n7%,2\n", "other marks"),
    ],
)
def test_a_bad_file_gets_one_line_and_status_2(data, words, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 1000)
    (path := tmp_path / "in.csv").write_bytes(data.encode() if isinstance(data, str) else data)
    for command in ("cluster", "factors", "species"):
        with pytest.raises(SystemExit) as stop:
            commands.main([command, str(path), "--no-cache"])
        error = capsys.readouterr().err
        assert stop.value.code == 2 and words in error and error.count("\n") == 1


def test_output_is_whole_and_holds_no_formula(tmp_path):
    first, second = tmp_path / "a.csv", tmp_path / "b.csv"
    files.write_tables({first: [["=1+1", "-2,5", "@x", "-", " +a", 0.5]]}, ";", ",", False)
    assert first.read_text() == "'=1+1;-2,5;'@x;'-;' +a;0,5\n"
    with pytest.raises(TypeError):
        files.write_tables({first: [["new"]], second: [[None]]}, ",", ".", False)
    assert list(tmp_path.iterdir()) == [first] and "=1+1" in first.read_text()
    second.symlink_to(first)
    with pytest.raises(ValueError, match="over the input"):
        files.check_targets("--out", [second], [str(first)])
