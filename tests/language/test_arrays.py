"""Vectors and matrices from files, as people and their programs save them."""

import numpy as np
import openpyxl
import pytest
from helpers import example

import jaxepi
from jaxepi import JaxepiError
from jaxepi.language.arrays import Groups

MATRIX = [[1.5, 2, 3], [4, 5, 6], [7, 8, 9.25]]
AGES = ["0-4", "5-64", "65+"]


def read(tmp_path, text, **declared):
    (path := tmp_path / "m.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    groups = Groups(declared, [])
    return groups.read({"m": path})["m"].tolist(), groups.labels


@pytest.mark.parametrize(
    "text, labels",
    [
        ("1.5,2,3\n4,5,6\n7,8,9.25", {}),
        ("1,5;2;3\r\n4;5;6\r\n7;8;9,25\r\n;;\r\n", {}),
        ("# saved by NumPy\n1.5e+00 2 3\n4  5 6\n7 8 9.25\n", {}),
        ('"","V1","V2","V3"\n"1",1.5,2,3\n"2",4,5,6\n"3",7,8,9.25\n', {}),
        ("0,1,2\n1.5,2,3\n4,5,6\n7,8,9.25\n", {}),
        ('"a" "b" "c"\n"a" 1.5 2 3\n"b" 4 5 6\n"c" 7 8 9.25\n', {"group": ["a", "b", "c"]}),
        ("a,b,c\n1.5,2,3\n4,5,6\n7,8,9.25\n", {"group": ["a", "b", "c"]}),
        (",c,a,b\na,3,1.5,2\nb,6,4,5\nc,9.25,7,8\n", {"group": ["a", "b", "c"]}),
        ('"","X0.4","X5.64","X65."\n"0-4",1.5,2,3\n"5-64",4,5,6\n"65+",7,8,9.25\n', {"group": AGES}),
        (
            "Contacts,,,\n\nage,0,5,65\n0,1.5,2,3\n5,4,5,6\n65,7,8,9.25\nSource: a survey,,,\n",
            {"age": ["0", "5", "65"]},
        ),
        ("\tä\tb\tc\nä\t1,5\t2\t3\nb\t4\t5\t6\nc\t7\t8\t9,25\n".encode("utf-16"), {"group": ["ä", "b", "c"]}),
    ],
)
def test_a_matrix(tmp_path, text, labels):
    assert read(tmp_path, text) == (MATRIX, labels)


@pytest.mark.parametrize(
    "text",
    [
        "5\n7\n",
        "5,7",
        "people\n5\n7\n",
        "old,young\n7,5\n",
        "Young,5\nOld,7\n",
        "age,people\nold,7\nyoung,5\n",
        '"","x"\n"1",5\n"2",7\n',
        "age,2020\nold,7\nyoung,5\n",
        "Census\nband,2020\nold,7\nyoung,5\n",
        "people\n5\n7\nSource: the census, 2020\n",
    ],
)
def test_a_vector_is_put_in_its_groups_order(tmp_path, text):
    assert read(tmp_path, text, age=["young", "old"]) == ([5, 7], {"age": ["young", "old"]})


@pytest.mark.parametrize(
    "text, values",
    [
        ("90 000\n310 000\n", [90_000, 310_000]),
        ("1,200,500\n310,250\n900\n", [1_200_500, 310_250, 900]),
        ("city,2000\ncountry,3000\n", [2000, 3000]),
        ("001,002\n003,004\n", [[1, 2], [3, 4]]),
        ("<65,5\n>=65,7\n", [5, 7]),
        ("Age group,2020\n0-4,5\n5-64,7\n65+,9\n", [5, 7, 9]),
        ("from,to,contacts\na,a,1\nb,a,3\na,b,2\nb,b,4\n", [[1, 2], [3, 4]]),
    ],
)
def test_exports(tmp_path, text, values):
    assert read(tmp_path, text)[0] == values


@pytest.mark.parametrize(
    "text, message",
    [
        ("90,500\n310,250\n70,125\n", "90,500 could be one number"),
        ("x,2021\na,5\nb,7\n", "header"),
        ("1\n\n2\n3\n", "line 2 is empty"),
        ("rate\n0,5\n1,25\n7,5\n", "0,5 is read as one number"),
    ],
)
def test_a_doubtful_reading_is_named(tmp_path, text, message):
    with pytest.warns(jaxepi.JaxepiWarning, match=message):
        assert len(read(tmp_path, text)[0]) == 3


def test_labels_that_count_are_still_matched(tmp_path):
    assert read(tmp_path, ",n\n1,5\n2,7\n3,9\n", patch=[3, 1, 2])[0] == [9, 5, 7]


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Contacts"], [], [None, "age", *AGES], *([None, age, *row] for age, row in zip(AGES, MATRIX))]:
        book.active.append(row)
    book.save(tmp_path / "m.xlsx")
    assert read(tmp_path, (tmp_path / "m.xlsx").read_bytes()) == (MATRIX, {"age": AGES})


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "has no numbers"),
        ("1,2,3\n4,5\n7,8,9\n", "line 2: a cell is empty"),
        ("1,2,3\n4,NA,6\n7,8,9\n", "line 2: a cell is 'NA'"),
        ("1,NA,3\n4,5,6\n7,8,9\n", "line 1: a cell is 'NA'"),
        ("1,2,3\nNA,5,6\n7,8,9\n", "line 2: a cell is 'NA'"),
        (",2.5,3\n4,5,6\n7,8,9\n", "line 1: the first cell is no number"),
        ("young,5\nold,7\nTotal,12\n", "like a sum of the others"),
        ("young,5\nyoung,7\n", "'young' twice"),
        ("young,5\nolder,7\n", "'older' is not in the group 'age'. Did you mean 'old'"),
        ("age,n\nyoung,5\nold,7\nancient,1\n", "'ancient' is not in the group 'age'"),
        ("people\n100\n200\n<5\n", "line 4: a cell is '<5'"),
        ("<5\n100\n200\n", "line 1: a cell is '<5'"),
        ("100\n200\nNA\n", "line 3: a cell is 'NA'"),
        ("100\n200\nsuppressed\n", "line 3: a cell is 'suppressed'"),
        ("1,2,3\n<5,5,6\n7,8,9\n", "line 2: a cell is '<5'"),
        ("1,2*,3\n4,5,6\n7,8,9\n", "line 1: a cell is '2.'"),
        ("90,000\n310,000\n70,000\n", "'90,000', which is ambiguous"),
        ("young,90,000\nold,310,500\n", "'90,000', which is ambiguous"),
        ("from,to,n\na,a,1\na,b,2\nb,a,3\n", "no line for 'b' with 'b'"),
        ("a;1.250\nb;2\nc;3\n", "ambiguous"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, message):
    with pytest.raises(JaxepiError, match=message):
        read(tmp_path, text, age=["young", "old"])


def test_a_missing_file_is_named_with_its_line(tmp_path):
    (study := tmp_path / "s.toml").write_text(
        '[model.flows]\n"I ->" = "m @ I"\n[params]\nm = "m.csv"\n[initial]\nI = [1, 1]'
    )
    with pytest.raises(JaxepiError, match=r'line 4: In "m" = "m.csv": .*m.csv'):
        jaxepi.load_study(study)


def test_age_by_region_from_files():
    model = example("age_by_region/age_by_region.toml")
    assert dict(model.groups) == {"age": ("children", "adults", "elderly"), "region": ("city", "country")}
    p = model.params
    people = np.asarray(p["people"])
    generations = p["beta"] / p["gamma"] * people.reshape(-1, 1) * np.kron(p["contacts"], p["mixing"]) / people.ravel()
    assert jaxepi.r0(model) == pytest.approx(np.abs(np.linalg.eigvals(generations)).max(), 1e-6)
