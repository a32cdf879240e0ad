import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.tables import cells
from hybrid_ssm.formats.tables.table import parse_table, read_table
from hybrid_ssm.formats.tables.writing import write_csv
from hybrid_ssm.text import decode

CLEAN = "time,tt_x,lèvre\n0.0,1.5,-1200.25\n0.01,2.5,3\n0.02,1e-3,4.75\n"
NAMES = ["time", "tt_x", "lèvre"]
VALUES = [[0, 1.5, -1200.25], [0.01, 2.5, 3], [0.02, 1e-3, 4.75]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def each_cell(text, change, separator=","):
    return "\n".join(",".join(map(change, line.split(separator))) for line in text.splitlines())


FORMS = {
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "bars": CLEAN.replace(",", "|"),
    "padded": CLEAN.replace(",", " , "),
    "decimal comma": GERMAN,
    "decimal comma between spaces": GERMAN.replace(";", " "),
    "quoted": each_cell(CLEAN, '"{}"'.format),
    "quoted decimal comma": each_cell(GERMAN, '"{}"'.format, ";"),
    "thousands": CLEAN.replace("-1200.25", '"-1,200.25"'),
    "German thousands": GERMAN.replace("1200", "1.200"),
    "French thousands": GERMAN.replace("1200", "1\u202f200"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "Windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "blank lines": "\n \n" + CLEAN.replace("\n", "\n\n"),
    "empty rows": ",,\n" + CLEAN.replace("\n", "\n,,\n"),
    "title": "Speaker 1, session 2\n\n" + CLEAN,
    "padded title": "Recording,,\n2024,,\n,,\n" + CLEAN,
    "key and value": "rate,100\n" + CLEAN,
    "separator hint": "sep=;\n" + GERMAN,
    "comments": "# made by hand\n" + CLEAN + "# end\n",
    "NumPy's header": "# " + CLEAN,
    "margins": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "index": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "decomposed accent": CLEAN.replace("è", "e\u0300"),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_every_form_gives_the_clean_table(encoding, tmp_path):
    for form, text in FORMS.items():
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        names, values, *_ = read_table(tmp_path / "t.csv")
        assert (names, values.tolist()) == (NAMES, VALUES), form


@pytest.mark.parametrize("name", ["lèvre", "°C", "m²", "µm", "Größe €"])
@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_a_few_letters_tell_windows_from_utf8(name, encoding):
    for rows in (1, 5000):
        text = f"t;{name}\n" + "1;2\n" * rows
        assert decode(text.encode(encoding)) == text


@given(st.lists(st.sampled_from([*"ʃəŋθæç中яa", "tʃ", "pʰ", "sil"]), min_size=1, max_size=9))
def test_phones_are_decoded_whatever_their_script(phones):
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        assert decode(" ".join(phones).encode(encoding)) == " ".join(phones)


@pytest.mark.parametrize(
    ("text", "names", "values"),
    [
        ("1 2\n3 4", None, [[1, 2], [3, 4]]),
        ("A few words of title\n1 2\n3 4", None, [[1, 2], [3, 4]]),
        ("0.5\t1 \t2 3 \n1.5\t0 \t4 5 ", None, [[0.5, 1, 2, 3], [1.5, 0, 4, 5]]),
        ("1.5\n2.5", None, [[1.5], [2.5]]),
        ("x\n1,5\n2,5", ["x"], [[1.5], [2.5]]),
        ("x,y\n1,5\n2,5", ["x", "y"], [[1, 5], [2, 5]]),
        ("0,1,2\n.5,.5,.5", None, [[0.5, 0.5, 0.5]]),
        ("0.5,,\n1,2,3\n2,3,4", None, [[0.5, np.nan, np.nan], [1, 2, 3], [2, 3, 4]]),
        ("a,b\nNA,#N/A\n1,\n2,3", ["a", "b"], [[np.nan, np.nan], [1, np.nan], [2, 3]]),
        ("t,x\nms,[cm]\n1,2", ["t (ms)", "x (cm)"], [[1, 2]]),
        ("t,T,p,r\ns,°C,hPa,1\n1,2,3,4", ["t (s)", "T (°C)", "p (hPa)", "r (1)"], [[1, 2, 3, 4]]),
        ("t,a,b\n,-,-\n1,2,3", ["t", "a", "b"], [[1, 2, 3]]),
        ("Subject,Ann\ntime,T\n1,2\n3,4", ["time", "T"], [[1, 2], [3, 4]]),
        ("a,b\n1 , NA \n 3,2", ["a", "b"], [[1, np.nan], [3, 2]]),
        ("t,v,f\ns,mm/s,N\n1,2,3", ["t (s)", "v (mm/s)", "f (N)"], [[1, 2, 3]]),
    ],
)
def test_small_tables(text, names, values):
    table = parse_table(text)
    assert table.names == names
    assert_array_equal(table.values, values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        ("a,b\n", "no rows of numbers"),
        ("1,5\n2,5", "one number or two"),
        ("a;b\n1,234;5\n6;7", "line 2.*decimals or thousands"),
        ("a;b\n1,5;5\n6.5;7", "line 3.*another decimal mark"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "line 4: 2 cells"),
        ("a,b\n1,5,2,5\n3,5,4,5", "line 2: 4 cells"),
        ("a,b,c\n1,oops,3\n4,5,6\n7,8,9", "line 2: 'oops'"),
        ("a,b\n1,2\na,b\n3,4\n5,6", "line 3: 'a'"),
        ("a,b\n#REF!,2\n3,4\n5,6", "line 2: '#REF!'"),
        ("a,b\n1,2\n3,1_0", "line 3: '1_0'"),
        ('a,b,c\n1,2,x\n3,4,"y\nz"\n5,6,x\n7,8,x', "line 3: a quote is not closed"),
        ("a,b\n1 mm,2\n3 mm,4\n5 mm,6", "line 2: '1 mm'"),
        ("site,a,b\nx,1,2\nx,3,4\nTotal,4,6\n", "its last row, 'Total'"),
        (",".join(["a"] * 999) + "\n" + "1," * 999 + "\n" * 99_999, "most lines lack"),
        ("1," * 600_000, "longer than the limit"),
        ("2024-01-01,1.5\n2024-01-02,2.5", "line 1: '2024-01-01' is a date"),
    ],
    ids=lambda value: value[:30],
)
def test_doubt_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_table(text)


def test_words_may_outnumber_the_numbers():
    with pytest.warns(UserWarning, match="holds no numbers"):
        table = parse_table("site,region,x\nA,north,1.5\nB,north,\nC,south,2.5\nD,south,3")
    assert table.names == ["x"]
    assert_array_equal(table.values.T, [[1.5, np.nan, 2.5, 3]])


def test_a_column_of_words_is_left_out_aloud():
    with pytest.warns(UserWarning, match="'phone' holds no numbers"):
        names, values, *_ = parse_table("t,phone,x\n0,AH0,1.5\n1,,2.5")
    assert (names, values.tolist()) == (["t", "x"], [[0, 1.5], [1, 2.5]])


@pytest.mark.parametrize("form", [str, lambda text: text.replace(",", ";").replace(".", ",")])
def test_blocks_join_and_keep_the_numbers_of_their_lines(form, monkeypatch):
    monkeypatch.setattr(cells, "_BLOCK", 4000)
    expected = np.random.default_rng(0).integers(9, size=(3000, 3)).astype(float)
    expected[2900, 0], expected[2500, 2] = 0.5, np.nan  # below the lines that give the layout
    lines = ["a,b,c,note", *(",".join(f"{x:g}" for x in row) + "," for row in expected)]
    lines[2700] += "checked"
    lines[900:900] = ["", "# a pause"]
    with pytest.warns(UserWarning, match="'note' holds no numbers"):
        table = parse_table(form("\n".join(lines)))
    assert_array_equal(table.values, expected)
    assert table.lines[[0, -1]].tolist() == [2, 3003]
    for damage, message in {
        "1,x,3,": "'x' is not",
        "1,2": "2 cells",
        "1,2,3,,5": "5 cells",
    }.items():
        with pytest.raises(InputError, match=f"line 2801: {message}"):
            parse_table(form("\n".join([*lines[:2800], damage, *lines[2800:]])))


def test_only_a_table_costs_the_import_of_pandas(corpus):
    code = "import sys; from hybrid_ssm.cli.main import main; main(sys.argv[1:]); "
    code += "assert 'pandas' not in sys.modules"
    root = Path(__file__).parents[3]
    subprocess.run([sys.executable, "-c", code, "inspect", corpus], check=True, cwd=root)


def test_an_empty_row_without_a_time_column_is_a_missing_frame():
    with pytest.warns(UserWarning, match="line 3.*missing frame"):
        assert_array_equal(parse_table("a,b\n2,1\n,\n1,2").values, [[2, 1], [np.nan] * 2, [1, 2]])


def test_names_that_look_like_formulas_are_marked_and_come_back(tmp_path):
    names = ["=1+1", "-x", "@y", "ʃ"]
    write_csv(tmp_path / "t.csv", [names, [-1.0, 2, 3, 4]])
    assert (tmp_path / "t.csv").read_text("utf-8") == "\ufeff'=1+1,'-x,'@y,ʃ\n-1,2,3,4\n"
    assert read_table(tmp_path / "t.csv").names == names


@given(
    st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 3), min_size=1, max_size=8),
    st.sampled_from([",.", ";.", "\t.", " .", ";,", "\t,"]),
)
def test_written_tables_come_back(rows, style):
    separator, mark = style
    lines = [separator.join(f"{x:.17e}".replace(".", mark) for x in row) for row in rows]
    assert_array_equal(parse_table("\n".join([separator.join("abc"), *lines])).values, rows)
