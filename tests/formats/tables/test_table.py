import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.tables.series import read_run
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
        names, values = read_table(tmp_path / "t.csv")
        assert (names, values.tolist()) == (NAMES, VALUES), form


def test_a_code_page_is_a_guess_and_says_so(tmp_path):
    (tmp_path / "t.csv").write_bytes(CLEAN.encode("cp1252"))
    with pytest.warns(UserWarning, match="'lèvre' was read as Windows-1252"):
        assert read_table(tmp_path / "t.csv").names == NAMES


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
        ("2024-01-01,1.5\n2024-01-02,2.5", "line 1: '2024-01-01' is a date"),
    ],
)
def test_doubt_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_table(text)


def test_a_column_of_words_is_left_out_aloud():
    with pytest.warns(UserWarning, match="'phone' holds no numbers"):
        names, values = parse_table("t,phone,x\n0,AH0,1.5\n1,,2.5")
    assert (names, values.tolist()) == (["t", "x"], [[0, 1.5], [1, 2.5]])


def test_a_stray_byte_leaves_the_rest_of_utf8_alone():
    with pytest.warns(UserWarning, match="'né'"):
        assert decode("ʃ ".encode() + "né".encode("cp1252")) == "ʃ né"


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


def test_iso_dates_give_the_time_and_other_dates_are_left_out():
    names, values = parse_table("day,x\n2024-02-28,1.5\n2024-03-01 12:00,2.5")
    assert (names, values.tolist()) == (["time (s)", "x"], [[0, 1.5], [2.5 * 86400, 2.5]])
    with pytest.warns(UserWarning, match="'day' holds dates"):
        names, values = parse_table("day;x\n01/02/2024;1,5\n02/02/2024;2,5")
    assert (names, values.tolist()) == (["x"], [[1.5], [2.5]])


def test_a_series_loses_its_marks_and_keeps_its_large_values(tmp_path):
    rows = "1,999,1e30", "-999,1005,2e30", "3,990,3e30", "-3.697314E28,995,4e30"
    (tmp_path / "a.csv").write_text("\n".join(["a,b,c", *rows]))
    with pytest.warns(UserWarning, match="-999 is taken to mean missing"):
        features = read_run(tmp_path / "a.csv")["features"]
    assert_array_equal(np.isnan(features).T, [[0, 1, 0, 1], [0] * 4, [0] * 4])
