"""Files as people save them."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest

from jaxcrm.cli import commands, output
from jaxcrm.cli.reading import files, sheets
from jaxcrm.cli.reading.columns import read_columns
from jaxcrm.cli.reading.grids import Origin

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
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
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
    assert list(columns.values()) == ["größe", "kind", "n"]
    assert columns.cells.text("name") == ["Ann", "Bo", "Cy", "Di"]
    np.testing.assert_array_equal(columns.values()["größe"], [1.5, np.nan, -2.25, 0.125])
    assert columns.values()["kind"].tolist() == ["a", "b", "a", None]
    assert columns.values()["n"].tolist() == [1200, 3, 40, 7]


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
        ("taxa,406,373\nt1,5,1\nt2,7,2\n", ["--header"], {"406": [5, 7], "373": [1, 2]}),
        ('a,b\n1,"x" y\n2,"x" y\n', ["--no-quotes"], {"a": [1, 2], "b": ['"x" y'] * 2}),
    ],
)
def test_an_unclear_file_is_refused_with_the_flag_that_settles_it(text, flags, values, tmp_path):
    with pytest.raises(ValueError, match=flags[0]):
        read(tmp_path, text)
    np.testing.assert_equal(read(tmp_path, text, *flags).values(), values)


def test_headers_case_numbers_and_standard_input(tmp_path, monkeypatch):
    assert list(read(tmp_path, "5,1.5\n3,2\n").values()) == ["column 1", "column 2"]
    assert list(read(tmp_path, '"a"\t"b"\n"u"\t1\t2\n"v"\t5\t2\n').values()) == ["a", "b"]
    assert read(tmp_path, "Counts\nn\n5\n3\n3\n").values()["n"].tolist() == [5, 3, 3]
    rows = "".join(f"{i},{i * 7 % 31},2024-01-{i % 3 + 1:02},{i % 4}\n" for i in range(12))
    assert list(read(tmp_path, "k,patient_id,day,x\n" + rows).values()) == ["x"]
    assert list(read(tmp_path, "k,id,day,x\n" + rows, "--columns", "k,x").values()) == ["k", "x"]
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(SAME["gzip"])))
    assert files.read_bytes("-") == CLEAN.encode()


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ('"a" "b"\n"u v" 1.5 2\n"w" -3 1\n', {"a": [1.5, -3], "b": [2, 1]}),
        ("# a b\n1.5e+00 2e+00\n-3e+00 1e+00\n", {"a": [1.5, -3], "b": [2, 1]}),
        ("  a    b\n1.5    2 \n -3    1 \n", {"a": [1.5, -3], "b": [2, 1]}),
        ("species count\noak 12\nelm 7\n", {"count": [12, 7]}),
        ("species\n" + "sp 1\nsp 2\nsp 1\n", {"species": ["sp 1", "sp 2", "sp 1"]}),
        ("species\n" + "Acer rubrum\n" * 3, {"species": ["Acer rubrum"] * 3}),
        ("gene\ta\tb\nA1BG|1\t5\t2\nA2M|2\t3\t1\n", {"a": [5, 3], "b": [2, 1]}),
        ("# From biom\n#OTU ID\t46\t37\nx\t5\t2\ny\t3\t1\n", {"46": [5, 3], "37": [2, 1]}),
        ('"46" "37"\n"x" 5 2\n"y" 3 1\n', {"46": [5, 3], "37": [2, 1]}),
        (",a,b\n217,1.5,2\n58,-3,1\n", {"a": [1.5, -3], "b": [2, 1]}),
        (",,a\nu,7,1.5\nu,3,2\nu,7,1\n", {"a": [1.5, 2, 1]}),
        ('word\tn\n"no\t5\nyes\t3\nnever"\t9\n', {"n": [5, 3, 9]}),
        ('word\tn\n"two\nlines"\t5\nyes\t3\n', {"n": [5, 3]}),
        ('n\tword\n5\t"two\nlines"\n3\tyes\n', {"n": [5, 3]}),
    ],
)
def test_what_other_programs_write_needs_no_flag(text, values, tmp_path):
    np.testing.assert_equal(read(tmp_path, text).values(), values)


def random_table(rng):
    rows = rng.integers(12, 60)
    kinds = ["a b", "é, ü", 'say "no"', "x;y", "it's", "p|q"][: rng.integers(2, 7)]
    columns = {
        "size (µm)": rng.normal(size=rows) * 10.0 ** rng.integers(-3, 5),
        "count": rng.poisson(3, rows),
        "kind": rng.choice(kinds, rows).astype(object),
        "mass, dry": np.where(rng.random(rows) < 0.2, np.nan, rng.gamma(2, size=rows).round(2)),
    }
    return pd.DataFrame(columns).iloc[:, rng.permutation(4)[: rng.integers(2, 5)]]


def assert_reads_back(columns, table):
    found = pd.DataFrame(columns.values())
    pd.testing.assert_frame_equal(found, table.reset_index(drop=True), check_dtype=False)


@pytest.mark.parametrize("seed", range(60))
def test_a_table_that_pandas_writes_reads_back(seed, tmp_path, monkeypatch):
    rng, path = np.random.default_rng(seed), tmp_path / "table"
    monkeypatch.setattr(sheets, "BLOCK_CELLS", rng.choice([1, sheets.BLOCK_CELLS]))
    table = random_table(rng).sample(frac=1, random_state=seed)
    choices = {
        "index": [True, False],
        "encoding": ["utf-8", "utf-8-sig", "utf-16", "cp1252"],
        "lineterminator": ["\n", "\r\n"],
        "quoting": [csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC, csv.QUOTE_ALL],
        "na_rep": ["", "NA", "NaN"],
        "compression": [None, "gzip"],
        "float_format": [None, "%.10e"],
    }
    options = {name: values[rng.integers(len(values))] for name, values in choices.items()}
    sep, decimal = rng.choice([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"])
    table.to_csv(path, sep=sep, decimal=decimal, **options)
    assert_reads_back(read(tmp_path, path.read_bytes()), table)


@pytest.mark.parametrize("seed", range(6))
def test_so_does_a_workbook_or_a_parquet_file(seed, tmp_path):
    rng = np.random.default_rng(seed)
    table = random_table(rng).sample(frac=1, random_state=seed)
    table.to_excel(book := io.BytesIO(), index=seed % 2 == 0, startrow=seed // 2, startcol=seed % 3)
    assert_reads_back(read(tmp_path, book.getvalue()), table)
    stored = table.astype({"kind": "category"}) if "kind" in table and seed % 3 else table
    assert_reads_back(read(tmp_path, stored.to_parquet(index=seed % 2 == 0)), table)


def test_a_workbook_may_hold_numbers_as_text(tmp_path):
    pd.DataFrame({"a": [1.255, 2.125], "b": ["1,250", "2,5"]}).to_excel(book := io.BytesIO())
    with pytest.raises(ValueError, match="both decimal points"):
        read(tmp_path, book.getvalue())
    values = read(tmp_path, book.getvalue(), "--decimal", ",").values()
    np.testing.assert_equal(values, {"a": [1.255, 2.125], "b": [1.25, 2.5]})


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("", "no rows"),
        (CLEAN + "Ed,1\n", "line 6 has 2 cells"),
        (CLEAN + '"Ed,1\n', "line 6 has a stray quote"),
        (b"PK\x03\x04\x14\x00", "is not an Excel workbook"),
        (b"PAR1\x15 cut off", "is not a Parquet file"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Save it as .xlsx"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\x81\0\0", "not text"),
        (SAME["gzip"][:-9], "cut off"),
        (gzip.compress(b"0" * 2000, mtime=0), "which is the limit"),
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
    output.write_tables({first: [["=1+1", "-2,5", "@x", "-", " +a", 0.5]]}, Origin("", ";", ","))
    assert first.read_text() == "'=1+1;-2,5;'@x;'-;' +a;0,5\n"
    with pytest.raises(TypeError):
        output.write_tables({first: [["new"]], second: [[None]]}, Origin(""))
    assert list(tmp_path.iterdir()) == [first] and "=1+1" in first.read_text()
    second.symlink_to(first)
    with pytest.raises(ValueError, match="over the input"):
        output.check_targets("--out", [second], [str(first)])
