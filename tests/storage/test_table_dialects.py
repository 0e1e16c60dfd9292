"""A table gives the numbers that were meant, or is refused."""

import csv
import io
import random
import tracemalloc

import numpy as np
import pytest

from qnstop_jax.space.box import Box
from qnstop_jax.storage.tables import Table

NAMED, VECTOR = Box.of({"rate": (0, 1), "temp": (0, 1e4)}).layout, Box.of([(0, 9)] * 2).layout
ROWS = "1,0.25,20,3.5\n2,0.5,35,1.25\n3,0.125,50,2\n4,0.75,10,7\n"
TABLE = "id,rate,temp,value\n" + ROWS
MEANT = [[0.25, 20, 3.5], [0.5, 35, 1.25], [0.125, 50, 2], [0.75, 10, 7]]
SUMMARIES = {"Std dev": np.std, "Min": np.min, "Avg": np.mean, "Summe": np.sum, "Total": np.sum}
SUMMARIES |= {"keskiarvo": np.mean, "合計": np.sum, "": np.mean, "Worst": np.max}


def read(tmp_path, content, layout=NAMED):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    rows = Table(path, layout).read()
    return np.hstack([rows["points"], np.where(rows["failed"][:, None], np.nan, rows["value"])])


@pytest.mark.parametrize(
    "content",
    [
        "id,rate (1/s),temp[°C],score\n" + ROWS,
        "id,rate,temp,misfit\n" + ROWS,
        "id,rate,temp,y\n" + ROWS,
        '"rate" "temp" "value"\n'
        + "".join(f'"{r[0]}"{r[1:]}\n' for r in ROWS.split()).replace(",", " "),
        "number,params_rate,params_temp,value,state\n"
        + ROWS.replace("\n", ",COMPLETE\n")
        + "5,0.3,30,0.01,PRUNED\n",
        TABLE.replace("value\n", "value\n,1/s,°C,-\n")
        + "\n# checked by hand, twice\nSent on Monday, by post",
    ],
)
def test_headings_and_notes_that_are_read(content, tmp_path):
    assert read(tmp_path, content).tolist() == MEANT


@pytest.mark.parametrize("header", ["x,y,result", "x0,x1,y", "a,b,y", "x1,x2,z"])
def test_the_value_beside_a_vector(header, tmp_path):
    assert read(tmp_path, f"{header}\n4,5,6\n", VECTOR).tolist() == [[4, 5, 6]]


@pytest.mark.parametrize("header", ["x,y,z", "0,1,2", ",0,1,2", "1,2,3"])
def test_a_value_is_not_guessed(header, tmp_path):
    with pytest.raises(ValueError, match=r"names the columns x\[0\], x\[1\], value"):
        read(tmp_path, f"{header}\n4,5,6\n", VECTOR)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *(
            (f"{TABLE}{label},1,0.58,2.08\n", "line 6: its label")
            for label in ("Std dev", "Min", "Best")
        ),
        (TABLE.replace("\n3,", "\n#3,"), "line 4: its label '#3' may mark a comment"),
        (TABLE.replace("\n1,", "\n# 1,"), "line 2: its label '# 1' may mark a comment"),
        ("rate,temp,value\n0.5,1,2\n#0.5,1,3\n", r"line 3, column 1 \(rate\)"),
        (TABLE + "id,temp,rate,value\n5,20,0.5,1\n", "line 6: it may head another table"),
        (TABLE + "no,a,b,c\n5,20,0.5,1\n", "line 6: it may head another table"),
        ("rate;temp;value\n1;1.250;2\n0;12.500;3\n", "line 2, column 2 .* may be 1250"),
        (TABLE.replace("35", "10³"), "line 3, column 3 .*'10³' is not a number"),
        (TABLE.replace("35", "3_5"), "line 3, column 3 .*not a number"),
        ("rate,temp,value,failed\n1,2,3,vielleicht\n", "line 2: 'vielleicht' under failed"),
        ("id rate temp value\n1 0.5 2 3\n2     2 3\n", "line 3: a cell is missing"),
        ("id,rate,temp\n1,0.5,2\n", "no column is headed 'value'"),
    ],
)
def test_what_might_be_misread_is_refused_with_its_line(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_failures_in_other_words(tmp_path):
    rows = read(tmp_path, "rate;temp;value;failed\n1;2;3;ja\n1;2;4;nein\n1;2;5;\n")
    np.testing.assert_array_equal(rows[:, 2], [np.nan, 4, 5])


def written(rng):
    """Return a table in some dialect, its numbers, and whether nothing in it is doubtful."""
    count, delimiter, decimals = rng.randint(4, 9), rng.choice(",;\t| "), rng.choice([1, 2, 3, 6])
    numbers = np.array(
        [[rng.uniform(0, 1), rng.uniform(0, 5e3), rng.gauss(0, 9)] for _ in range(count)]
    )
    numbers = numbers.round(decimals)
    commas, groups = delimiter != " " and rng.random() < 0.4, rng.random() < 0.2
    order, label = rng.sample(range(3), 3), rng.choice([None, "{}", "run{}", "case {}"])

    def row(name, cells):
        texts = [format(cells[i], f"{',' * groups}.{decimals}f") for i in order]
        texts = [text.translate(str.maketrans(".,", ",.")) if commas else text for text in texts]
        return [name] * bool(label) + texts

    names = [
        rng.choice(own)
        for own in (["rate", "Rate (1/s)"], ["temp", "temp[°C]"], ["value", "Cost", "misfit"])
    ]
    header = ["id"] * bool(label) + [names[i] for i in order]
    rows = [row(label and label.format(i + 1), cells) for i, cells in enumerate(numbers)]
    is_clean = decimals != 3 and not (delimiter == " " and groups)
    if rng.random() < 0.5:
        name, statistic = rng.choice([*SUMMARIES.items()])
        rows += [[]] * (not label or rng.random() < 0.5) + [row(name, statistic(numbers, axis=0))]
        is_clean = False
    if rng.random() < 0.15:
        order.reverse()
        rows += [["id"] * bool(label) + [names[i] for i in order], row("9", numbers[0])]
        numbers, is_clean = np.vstack([numbers, numbers[0]]), False
    titles = rng.sample(
        [["Trials"], [], ["rate and temp"], ["Date", "2031-04-01"]], rng.randint(0, 3)
    )
    notes = rng.sample([["# all checked"], [], ["Exported"]], rng.randint(0, 2))
    text = io.StringIO()
    style = {"delimiter": delimiter, "lineterminator": rng.choice(["\n", "\r\n"])}
    csv.writer(text, **style).writerows([*titles, header, *rows, *notes])
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    return text.getvalue().encode(encoding, "replace"), numbers, is_clean


def test_any_dialect_gives_the_same_numbers_or_is_refused(tmp_path):
    rng = random.Random(0)
    for _ in range(1500):
        content, numbers, is_clean = written(rng)
        try:
            found = read(tmp_path, content)
        except ValueError as error:
            assert not is_clean and "line" in str(error), (content, error)
        else:
            np.testing.assert_array_equal(found, numbers, err_msg=repr(content))


@pytest.mark.timeout(120)
def test_fuzzed_tables_are_read_or_refused(tmp_path):
    rng, signs = random.Random(1), [bytes([sign]) for sign in b'",;\t \n\r#.-e019()[]%\0\xff\xc3']
    contents = [TABLE.encode() + sign * 30_000 + end for sign in signs for end in (b"", b"x")]
    contents += [sign * 5000 + b"," + TABLE.encode() for sign in signs]
    for _ in range(600):
        content = bytearray(written(rng)[0])
        for _ in range(rng.randint(1, 6)):
            place = rng.randrange(len(content))
            content[place : place + rng.randrange(3)] = rng.choice(signs) * rng.choice([1, 1, 50])
        contents.append(bytes(content))
    tracemalloc.start()
    try:
        for content in contents:
            try:
                assert np.isfinite(read(tmp_path, content)[:, :2]).all()
            except ValueError as error:
                assert "table.csv" in str(error) and len(str(error)) < 2000, content[:300]
        assert tracemalloc.get_traced_memory()[1] < 100 * 2**20
    finally:
        tracemalloc.stop()
