"""Files as people have them: each gives the clean file's points, or a message with the cause."""

import bz2
import csv
import gzip
import io
import json
import pickle
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import parquet

from sossdp_ray.io import source
from sossdp_ray.io.dataset import read_dataset
from sossdp_ray.io.formats import Reading

POINTS = [[1.5, -2.25], [1234.5, 4.0], [0.125, 6.75], [7.0, 8.5]]
CLEAN = "x,y\n1.5,-2.25\n1234.5,4\n0.125,6.75\n7,8.5\n"
BARE = CLEAN[4:]
SPACED = BARE.replace(",", " ")
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
ARFF = (
    "% note\n@RELATION r\n@attribute 'the class' {1, 2}\n@attribute x real\n@attribute y "
    "NUMERIC\n@data\n"
)
TSP = "NAME: t\nDIMENSION : 4\nEDGE_WEIGHT_TYPE: EUC_2D\nNODE_COORD_SECTION\n"


def before_each(text, cells):
    return "".join(f"{cell}{line}" for cell, line in zip(cells, text.splitlines(True), strict=True))


def read(content, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_dataset(str(path), Reading(**options))


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def arrow(new_writer):
    table, sink = pa.Table.from_pandas(FRAME), io.BytesIO()
    with new_writer(sink, table.schema) as writer:
        writer.write_table(table, max_chunksize=3)
    return sink.getvalue()


def zipped(members):
    def write(file):
        with zipfile.ZipFile(file, "w") as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return saved(write)


NAMES = ["name,", "a,", "b,", "c,", "d,"]
FRAME = pd.DataFrame(POINTS, columns=["x", "y"], index=[7, 3, 9, 4]).assign(name=list("abcd"))
SAME = {
    "plain": CLEAN,
    "no header": BARE,
    "no last line end": CLEAN.strip(),
    "n d": "4 2\n" + SPACED,
    "n d k": "4 2 3\n" + SPACED,
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "byte-order mark": BARE.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": BARE.encode("utf-16-be"),
    "code page": CLEAN.replace("x", "größe").encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": GERMAN,
    "grouped thousands": GERMAN.replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "spaces and decimal commas": SPACED.replace(".", ","),
    "Excel's sep line": "sep=;\n" + GERMAN,
    "quotes": '"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1],
    "padding": CLEAN.replace(",", " ,  "),
    "aligned": before_each(SPACED.replace(" ", "    "), ["  "] * 4),
    "aligned with tabs": BARE.replace(",", "\t").replace("\t6", "\t\t6"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "title": "Sales, in thousands\n\n" + CLEAN,
    "padded title": "Report 2024;\n" + GERMAN,
    "title over spaces": "Measured in the year 2024, twice\nx y\n" + SPACED,
    "comments": "# by hand\n" + BARE.replace("7,", "# skip\n7,"),
    "footer": CLEAN + "Exported by the till\n",
    "totals": before_each(CLEAN, ["name,", "a,", "b,", "c,", "d,"]) + "Total,1243.125,17\n",
    "minus sign and exponent": CLEAN.replace("-2.25", "−225e-2").replace("7,", "+7.,"),
    "text with delimiters": before_each(CLEAN, ["t,", '"a, b",', '"c\nd",', "e;f,", "#4,"]),
    "row numbers": before_each(BARE, ["1,", "2,", "3,", "4,"]),
    "pandas": FRAME.to_csv(),
    "pandas without names": pd.DataFrame(POINTS).to_csv(),
    "pandas without index": pd.DataFrame(POINTS).to_csv(index=False),
    "R": before_each(CLEAN, ["", '"1",', '"2",', '"3",', '"4",']),
    "ARFF": ARFF + before_each(BARE, ["2,", "1,", "% c\n1,", "2,"]),
    "TSPLIB": TSP + before_each(SPACED, [" 4 ", " 3 ", " 2 ", " 1 "]) + "EOF\n",
    "Parquet": FRAME.to_parquet(),
    "Arrow file": arrow(pa.ipc.new_file),
    "Arrow stream": arrow(pa.ipc.new_stream),
    "npy": saved(lambda file: np.save(file, np.asfortranarray(POINTS, ">f4"))),
    "years": CLEAN.replace("x,y", "2019,2020"),
    "a pivot table's totals": before_each(CLEAN, NAMES) + "All,1243.125,17\n",
    "totals on top": before_each("x,y\n1243.125,17\n" + BARE, ["name,", "World,", *NAMES[1:]]),
    "bracketed negative": CLEAN.replace("-2.25", "(2.25)"),
    "JSON rows": json.dumps(POINTS, indent=1),
    "JSON after a comment": "# points\n" + "\n".join(map(json.dumps, POINTS)),
    "JSON in a Markdown fence": f"```json\n{FRAME.to_json(orient='records')}\n```\n",
    "JSON Lines of rows": "\n".join(map(json.dumps, POINTS)),
    "JSON Lines": FRAME.to_json(orient="records", lines=True),
    "JSON under a key": json.dumps(
        {"count": 4, "rows": [{"at": {"x": x, "y": y}} for x, y in POINTS]}
    ),
    "JSON with numbers as text": FRAME.astype(str).to_json(orient="records"),
    **{
        f"JSON {orient}": FRAME.to_json(orient=orient)
        for orient in ("columns", "records", "index", "split", "table", "values")
    },
    "JSON columns as lists": json.dumps(FRAME.to_dict("list")),
    "libsvm": "".join(f"-1 qid:3 2:{x} 7:{y} # note\n" for x, y in POINTS),
    "a list column": pd.DataFrame({"id": [5, 9, 6, 1], "vector": POINTS}).to_parquet(),
    "lists in CSV": pd.DataFrame({"text": list("abcd"), "vector": POINTS}).to_csv(),
    "npz": saved(lambda file: np.savez(file, X=POINTS, y=np.arange(4))),
    "sparse npz": saved(lambda file: scipy.sparse.save_npz(file, scipy.sparse.csr_array(POINTS))),
    "mat": saved(lambda file: scipy.io.savemat(file, {"X": POINTS, "y": [1, 2], "t": "text"})),
    "zip": zipped({"in/data.csv": CLEAN, "README.txt": "", "__MACOSX/._data.csv": ""}),
    "xlsx": workbook(
        notes=[["read me"]],
        data=[[None, "Title"], [], [None, "x", "y"], *([None, *p] for p in POINTS)],
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_each_form_gives_the_same_points(name):
    assert read(SAME[name]).points.tolist() == POINTS


REFUSED = {
    "empty": ("", "it is empty"),
    "only a header": ("x,y\n", "only one row, and so no column of numbers"),
    "wide digits": (CLEAN.replace("6.75", "\uff16.\uff17"), "plain number, or --exclude"),
    "a printed array after a comment": (f"# points\n{np.array(POINTS)}", "JSON"),
    "a missing cell": (
        CLEAN.replace("6.75", "?"),
        r"line 4, column 2 \('y'\): '\?' .*--drop-missing",
    ),
    "an empty cell": (BARE.replace("-2.25", ""), "line 1, column 2: an empty cell"),
    "a typo": (CLEAN.replace("1.5", "1.5x"), "line 2, column 1 .*'1.5x'"),
    "a typo in the only column": ("x\n1.5x\n2\n3\n4\n", "line 2, column 1"),
    "a first row with no numbers": ("name,x,y\nAnn,,\nBo,1,2\nCy,3,5\n", "line 2, column 2"),
    "infinity": (CLEAN.replace("8.5", "1e999"), "line 5, column 2"),
    "header or typo": (
        BARE.replace("1.5", "1.5x"),
        "line 1 may be a header.*--header or --no-header",
    ),
    "years": ("2019,2020\n15,-2\n12,4\n1,6\n", "header of numbers.*--header"),
    "totals or a point": ("name,x\na,1\nb,2\nc,4\nd,7\n", "line 5 may be the totals.*--no-totals"),
    "an amount": (
        CLEAN.replace("6.75", "$6.75"),
        "'\\$6.75'.*plain number, or --exclude the column$",
    ),
    "a column full of gaps": ("x,y\n..,1.5\n..,2\n3,..\n4,5\n5,2\n", "--exclude 1 keeps 2 rows"),
    "broken JSON": (json.dumps(POINTS)[:-1], "begins as JSON"),
    "ragged JSON": ("[[1, 2], [3]]", "row 1 .* unlike the first"),
    "a printed array": (str(np.array(POINTS)), "not valid JSON|begins as JSON"),
    "tuples": ("(1.5, 2)\n(3, 4)\n", "a printed list"),
    "vectors and numbers": (FRAME.assign(vector=POINTS).to_parquet(), "give --columns"),
    "two arrays": (saved(lambda file: np.savez(file, a=np.eye(2), b=POINTS)), "--sheet"),
    "two zipped tables": (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "not of one table"),
    "ods": (zipped({"mimetype": "", "content.xml": ""}), "OpenDocument"),
    "a pickled frame": (pickle.dumps(FRAME), "Python pickle"),
    "Stata": (saved(FRAME.to_stata), "Stata"),
    "HTML": (FRAME.to_html(), "XML or HTML"),
    "Matrix Market": (saved(lambda file: scipy.io.mmwrite(file, POINTS)), "Matrix Market"),
    "a short row": (CLEAN.replace("1234.5,4", "9"), "line 3 has 1 cell"),
    "a short first row": (BARE.replace("1.5,", ""), "line 1 has 1 cell"),
    "a long row": (CLEAN + "1,2,3\n", "line 6 has 3 cells"),
    "commas in numbers": (
        CLEAN.replace("4\n", "4.0\n").replace("7,", "7.0,").replace(".", ","),
        "line 1 names 2 columns.* have 4",
    ),
    "thousands or decimals": ("a;b\n1,234;5\n2,500;6\n", "line 2, column 1.*--decimal"),
    "one number or two": ("3,14\n2,05\n1,5\n", "line 2 .*--decimal"),
    "an open quote": (CLEAN.replace("1234", '"1234'), "line 3 opens a quote"),
    "too few announced": (
        "2 3\n1 2 3\n4 5 6\n7 8 9\n",
        "2 rows were announced on line 1, and 3 found",
    ),
    "too many announced": ("40 2\n" + SPACED, "40 rows were announced on line 1, and 4 found"),
    "absurdly many announced": ("999999999999 3\n1 2 3\n4 5 6\n", "announces 999,999,999,999 rows"),
    "wrong width announced": ("2 4\n1 2 3\n4 5 6\n", "announces 4 columns, and line 2 has 3"),
    "a short TSPLIB": (TSP + "1 2 3\nEOF\n", "4 rows were announced by DIMENSION, and 1 found"),
    "TSPLIB distances": (
        "EDGE_WEIGHT_TYPE: EXPLICIT\nEDGE_WEIGHT_SECTION\n1 2\n",
        "needs coordinates",
    ),
    "a missing ARFF value": (ARFF + "1,2,3\n1,2,3\n1,?,3\n", "line 9, column 2"),
    "a null": (
        FRAME.replace(4.0, None).astype({"y": float}).to_parquet(),
        r"row 1 \(counted from 0\), column 2",
    ),
    "a cut gzip": (SAME["gzip"][:-9], "cut short"),
    "a cut Parquet": (SAME["Parquet"][:-9], "damaged or cut-off Parquet"),
    "a cut xlsx": (SAME["xlsx"][:-90], "damaged or cut-off .xlsx"),
    "a lying npy": (
        SAME["npy"].replace(b"(4, 2), }" + b" " * 9, b"(4000000000, 2), }"),
        "header announces",
    ),
    "a pickle": (saved(lambda file: np.save(file, np.array([{}]))), "pickled"),
    "two sheets": (workbook(a=POINTS, b=POINTS), "--sheet"),
    "a picture": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "a picture"),
    "other bytes": (b"\x07\x01\x02\0\x03\x04", "neither text nor"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_each_refusal_names_its_cause(name):
    with pytest.raises(ValueError, match=REFUSED[name][1]):
        read(REFUSED[name][0])


@pytest.mark.parametrize(
    ("name", "options", "first"),
    [
        ("years", {"header": True}, [15, -2]),
        ("totals or a point", {"totals": False}, [1]),
        ("two arrays", {"sheet": "b"}, [1.5, -2.25]),
        ("vectors and numbers", {"columns": "vector"}, [1.5, -2.25]),
        ("years", {"header": False}, [2019, 2020]),
        ("header or typo", {"header": True}, [1234.5, 4]),
        ("thousands or decimals", {"decimal": ","}, [1.234, 5]),
        ("thousands or decimals", {"decimal": "."}, [1234, 5]),
        ("one number or two", {"decimal": ","}, [3.14]),
        ("one number or two", {"decimal": "."}, [3, 14]),
        ("too many announced", {"header": False}, [40, 2]),
        ("two sheets", {"sheet": "b"}, [1.5, -2.25]),
    ],
)
def test_the_option_in_the_message_settles_it(name, options, first):
    assert read(REFUSED[name][0], **options).points[0].tolist() == first


@given(
    st.lists(st.tuples(*[st.floats(-1e30, 1e30)] * 3), min_size=2, max_size=8),
    st.sampled_from(",;\t|"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["Ann Lee", "a,b;c", 'say "é"', "=1+2"]),
)
def test_what_a_csv_writer_writes_is_read_exactly(rows, delimiter, quoting, encoding, text):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter, quoting=quoting).writerows(
        [["name", *"abc"], *([text, *row] for row in rows)]
    )
    assert read(buffer.getvalue().encode(encoding), decimal=".").points.tolist() == [
        list(row) for row in rows
    ]


@given(st.sampled_from(sorted(SAME)), st.integers(0, 10**6), st.binary(max_size=3))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(name, place, junk):
    content = SAME[name].encode() if isinstance(SAME[name], str) else SAME[name]
    place %= len(content)
    try:
        points = read(content[:place] + junk + content[place + 2 :]).points
    except ValueError as error:
        message = str(error)
    else:
        assert np.isfinite(points).all()
        return
    assert "data: " in message


def test_it_says_which_columns_it_used():
    notes = read(FRAME.to_csv()).notes
    assert notes[0] == (
        "4 rows; using columns 2 ('x'), 3 ('y'); skipped 1: row numbers; 4 ('name'): text"
    )


@pytest.mark.parametrize(
    ("columns", "first"),
    [("y,x", [-2.25, 1.5]), ("1-2", [7, 1.5]), ("3", [-2.25]), ("x, 1", [1.5, 7])],
)
def test_columns_by_name_or_number(columns, first):
    assert read(FRAME.to_csv(), columns=columns).points[0].tolist() == first


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "z"}, "names 'z', but the columns are 1 to 2, called 'x', 'y'"),
        ({"columns": "0-1"}, "columns are 1 to 2"),
        ({"columns": "x,1"}, "twice"),
        ({"weights": "y"}, r"line 2, column 2 \('y'\): the weight -2.25 is negative"),
        ({"weights": "1-2"}, "one column"),
        ({"encoding": "klingon"}, "no known encoding"),
    ],
)
def test_bad_reading_options(options, message):
    with pytest.raises(ValueError, match=message):
        read(CLEAN, **options)


def test_standardized_columns_have_mean_0_and_variance_1():
    points = read(before_each(BARE, ["5,"] * 4), standardize=True).points
    np.testing.assert_allclose(
        [points.mean(axis=0), points.std(axis=0)], [[0, 0, 0], [0, 1, 1]], atol=1e-12
    )


def test_unpacking_stops_at_the_size_limit(monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", 1_000_000)
    with pytest.raises(ValueError, match="over 1 MB"):
        read(gzip.compress(b"1,2\n" * 10**6))


def test_a_column_with_units_is_named_as_such():
    assert (
        "skipped 1: numbers with units"
        in read(before_each(BARE, ["$5,", "3 kg,", "7%,", "2 €,"])).notes[0]
    )


@pytest.mark.parametrize(
    "names",
    [range(1990, 2020, 5), np.arange(400, 403, 0.5), [412, 443, 490, 510, 555, 670], range(6)],
)
@pytest.mark.parametrize("rows", [5, 300])
@pytest.mark.parametrize("index", [False, True])
def test_a_header_of_numbers_is_never_a_point(names, rows, index):
    values = np.random.default_rng(0).integers(20, 90, size=(rows, 6))
    frame = pd.DataFrame(values, columns=names)
    assert read(frame.to_csv(index=index)).points.tolist() == values.tolist()


@given(st.integers(0, 10**6), st.integers(8, 60), st.integers(1, 6), st.integers(0, 3))
def test_rows_from_one_source_are_never_skipped_in_silence(seed, rows, columns, digits):
    values = np.random.default_rng(seed).lognormal(2, 1, (rows, columns)).round(digits)
    text = "".join(",".join(f"{value:g}" for value in row) + "\n" for row in values)
    try:
        count = len(read(text, decimal=".").points)
    except ValueError as doubt:
        count = rows if "may be" in str(doubt) else 0
    assert count == rows


def test_a_folder_of_parquet_files(tmp_path):
    FRAME.assign(year=[1, 1, 2, 2]).to_parquet(tmp_path, partition_cols=["year"])
    (tmp_path / "_SUCCESS").touch()
    assert read_dataset(str(tmp_path), Reading()).points.tolist() == POINTS


def test_suspect_columns_are_named_and_can_be_excluded():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(40, 15))).add_prefix("v")
    frame = frame.assign(customerId=rng.permutation(40) * 70, grade=rng.integers(3, size=40))
    warnings = "".join(read(frame.to_csv(index=False)).notes[1:])
    assert "16 ('customerId') looks like an id, and is clustered by: --exclude 16" in warnings
    assert "17 ('grade') looks like a class" in warnings and "holds 100.0% of the var" in warnings
    rest = read(frame.to_csv(index=False), exclude="customerId,17")
    assert (rest.points.shape, len(rest.notes)) == ((40, 15), 1)


def test_true_and_false_count_once_they_are_named():
    text = "x,flag\n1.5,True\n2.5,FALSE\n"
    assert read(text).points.tolist() == [[1.5], [2.5]]
    assert read(text, columns="x,flag").points.tolist() == [[1.5, 1], [2.5, 0]]


def test_normalized_rows_have_length_1():
    points = read("x,y\n3,-4\n0,0\n5e200,12e200\n", normalize=True).points
    np.testing.assert_allclose(points, [[0.6, -0.8], [0, 0], [5 / 13, 12 / 13]])


def test_a_folders_files_may_differ_in_types_and_columns(tmp_path):
    parts = [
        {"x": pa.array([0.5], pa.float32()), "n": [1]},
        {"n": [2.5], "x": [0.1], "later": [7.0]},
    ]
    for number, part in enumerate(parts):
        parquet.write_table(pa.table(part), tmp_path / f"part-{number}.parquet")
    assert read_dataset(str(tmp_path), Reading(exclude="later")).points.tolist() == [
        [0.5, 1],
        [0.1, 2.5],
    ]
    with pytest.raises(ValueError, match="column 3 .'later'.: an empty cell"):
        read_dataset(str(tmp_path), Reading(columns="1-3"))
    parquet.write_table(pa.table({"x": ["text"]}), tmp_path / "part-2.parquet")
    with pytest.raises(ValueError, match="'part-2.parquet' does not fit .*x"):
        read_dataset(str(tmp_path), Reading())


@pytest.mark.parametrize("named", ["", "table", "table/year=1"])
@pytest.mark.parametrize(("marker", "kind"), [("_delta_log", "Delta Lake"), (".hoodie", "Hudi")])
def test_a_table_that_may_keep_deleted_rows_is_refused(tmp_path, marker, kind, named):
    FRAME.assign(year=[1, 1, 2, 2]).to_parquet(tmp_path / "table", partition_cols=["year"])
    (tmp_path / "table" / marker).mkdir()
    with pytest.raises(ValueError, match=f"{kind} .there is a folder {marker}"):
        read_dataset(str(tmp_path / named), Reading())


def test_formulas_with_no_stored_value_are_named():
    def with_formulas(rows):
        book = openpyxl.Workbook()
        for row in [["x", "y"], *rows, ["=A2*2", "=B2*2"]]:
            book.active.append(row)
        return saved(book.save)

    dataset = read(with_formulas(POINTS))
    assert dataset.points.tolist() == POINTS
    assert "warning: 2 formulas, from Sheet!A6 on, have no stored value" in dataset.notes[0]
    with pytest.raises(ValueError, match="from Sheet!A2 on, have no stored value"):
        read(with_formulas([]))


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_at_any_level(level):
    assert read(bz2.compress(CLEAN.encode(), level)).points.tolist() == POINTS


def test_a_very_long_cell():
    vectors = np.random.default_rng(0).random((3, 9000))
    text = pd.DataFrame({"name": list("abc"), "vector": vectors.tolist()}).to_csv(index=False)
    assert np.array_equal(read(text).points, vectors)


def test_a_sound_file_is_not_called_damaged_when_memory_runs_out(monkeypatch):
    monkeypatch.setattr(np.lib.format, "read_array", mock.Mock(side_effect=MemoryError))
    with pytest.raises(ValueError, match="data: there is not enough memory to read it$"):
        read(saved(lambda file: np.save(file, POINTS)))
