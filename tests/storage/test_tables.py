"""CSV files as people and spreadsheets leave them."""

import os

import numpy as np
import pytest

from qnstop_jax.space.box import Box
from qnstop_jax.storage import tables

NAMED = Box.of({"rate": (0, 1), "größe": (0, 1e4)}).layout
CLEAN = "rate,größe,value\n0.25,1500,-3.5\n1e-06,2.125,nan\n"
EXPECTED = [[1500, 0.25, -3.5], [2.125, 1e-6, np.nan]]
GERMAN = "rate;größe;value\n0,25;1500;-3,5\n1,00E-06;2,125;#NV\n"
VARIANTS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "semicolons and decimal commas": GERMAN,
    "quoted decimal commas": 'rate,größe,value\n"0,25",1500,"-3,5"\n"1E-6","2,125",\n',
    "thousands": GERMAN.replace("1500", "1.500,00"),
    "spaced thousands": GERMAN.replace("1500", "1\u202f500"),
    "quoted thousands": CLEAN.replace("1500", '"1,500"'),
    "a byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "Windows": GERMAN.replace("\n", "\r\n").encode("cp1252"),
    "another case and order": " VALUE ,Größe (mm),Rate\n−3.5,1500,25%\nN/A,2.125,1.0D-6",
    "extra columns": 'id,rate,note,größe,value,\n1,.25,"a, ""b""\nc",1500,-3.5,\n2,1e-6,,2.125\n',
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "a title": "sep=;\nTrials of rate größe value\n;;\n" + GERMAN,
    "a footer": CLEAN + "Exported on Monday\nTotal,1502.125,-3.5\n",
    "a row of units": CLEAN.replace("value\n", "value\n-,mm,kg\n"),
    "marks by column": "rate;größe;value\n0,25;1500.0;-3,5\n1e-6;2.125;\n",
    "labels": "id,rate,größe,value\n#1,0.25,1500,-3.5\nsummer,1e-6,2.125,\n# the end",
    "savetxt": "# " + CLEAN.replace(",", " "),
    "the header twice": CLEAN.replace("\n1e", "\nrate,größe,value\n1e"),
}


def read(tmp_path, content, layout=NAMED):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    rows = tables.Table(path, layout).read()
    return np.hstack([rows["points"], rows["value"]])


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_reads_like_the_clean_file(name, tmp_path):
    np.testing.assert_array_equal(read(tmp_path, VARIANTS[name]), EXPECTED)


@pytest.mark.parametrize(
    "content", ["x[1],x[0],f\n2,1,3", "X1,X2,Value\n1,2,3", "a,b,value\n1,2,3", "1.0e+00 2 3\n"]
)
def test_the_entries_of_a_vector(content, tmp_path):
    assert read(tmp_path, content, Box.of([(0, 9)] * 2).layout).tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GERMAN.replace("1500", "1.500"), r"line 2, column 2 \(größe\): '1.500' may be 1500 or"),
        ("rate\tgröße\tvalue\n1\t1,500\t3\n", "line 2, column 2 .* may be 1500"),
        (GERMAN.replace(";", ","), "line 2: it has a cell in column 5"),
        (CLEAN.replace("2.125", "2-Jan"), r"line 3, column 2 \(größe\): '2-Jan' is not a number"),
        (CLEAN.replace("0.25", ""), r"line 2, column 1 \(rate\): a variable needs a number"),
        (CLEAN.replace("value", "value,Rate,RATE").replace("rate,", ""), "could both be 'rate'"),
        (CLEAN.replace("value", "misfit,time"), "in line 1, no column is headed 'value'"),
        ('rate,größe,value,note\n1,2,3,"a\n1,2,3,b\n', "quotation mark"),
        (b"PK\x03\x04", "Save it as CSV"),
        ("", "needs a header"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_place(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    (path := tmp_path / "large.csv").touch()
    os.truncate(path, tables.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="larger than 256 MB"):
        tables.Table(path, NAMED)
