"""Rows and cells that are not what they seem: headers in parts, totals, units, missing codes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.io.test_files import read

ROWS = "oak,1.5,20.25\nelm,2.75,31.5\nash,4.25,18.75\nfir,3.5,40.5\n"
POINTS = [[1.5, 20.25], [2.75, 31.5], [4.25, 18.75], [3.5, 40.5]]


def notes_of(dataset):
    return "\n".join(dataset.notes)


@pytest.mark.parametrize("chosen", ["girth,height", "m,ft"])
def test_a_column_is_found_by_any_row_of_its_header(chosen):
    dataset = read("tree,girth,height\nname,m,ft\n" + ROWS, columns=chosen)
    assert dataset.points.tolist() == POINTS


def test_numbers_above_the_header_are_a_title():
    assert read("Stand 7\n12\n\ntree,girth,height\n" + ROWS).points.tolist() == POINTS


def test_a_short_row_above_the_header_is_a_title():
    assert read("1999\ntree,girth,height\n" + ROWS, header=True).points.tolist() == POINTS


def test_years_under_the_header_are_asked_about():
    text = "tree,girth,height\n,2019,2020\n" + ROWS
    with pytest.raises(ValueError, match=r"line 2 may be a part of the header.*--skip-rows 2"):
        read(text)
    assert read(text, skip_rows=2).points.tolist() == POINTS


@given(st.lists(st.text('0123456789,;ab "', max_size=8), max_size=4))
def test_skipped_lines_may_hold_anything(lines):
    text = "".join(f"{line}\n" for line in lines) + "tree,girth,height\n" + ROWS
    assert read(text, skip_rows=len(lines)).points.tolist() == POINTS


@pytest.mark.parametrize("is_first", [True, False])
def test_the_totals_option_takes_the_row_that_sums(is_first):
    total = "all,12,27.75\n"  # a sum and a mean
    text = "tree,girth,height\n" + (total + ROWS if is_first else ROWS + total)
    assert read(text, totals=True).points.tolist() == POINTS


def test_amounts_count_when_named_or_alone():
    text = 'tree,price,loss\noak,"$1,200.50",1.5%\nelm,$80.25,12%\nash,$7.00,-3.25%\n'
    amounts = [[1200.5, 1.5], [80.25, 12], [7, -3.25]]
    assert read(text).points.tolist() == amounts
    assert read(text, columns="price,loss").points.tolist() == amounts


def test_amounts_in_two_units_are_not_compared():
    with pytest.raises(ValueError, match="column 2"):
        read("tree,price\noak,$12.50\nelm,€80.25\nash,$7.00\n", columns="price")


def test_a_missing_code_gets_a_warning_and_an_option():
    points = np.random.default_rng(0).uniform(5, 9, (30, 2)).round(2)
    points[[3, 11, 12, 20], [0, 1, 0, 1]] = -999
    text = "a,b\n" + "".join(f"{a},{b}\n" for a, b in points)
    assert "--missing=-999" in notes_of(read(text))
    with pytest.raises(ValueError, match=r"line 5, .* marks a missing cell; --drop-missing"):
        read(text, missing="-999")
    dataset = read(text, missing="-999", drop_missing=True)
    assert dataset.points.tolist() == points[(points > 0).all(axis=1)].tolist()


def test_with_no_complete_row_the_emptiest_column_is_named():
    text = "a,b,c\n1.5,2.5,\n2.5,,7.5\n3.5,1.5,\n4.5,3.5,\n"
    with pytest.raises(ValueError, match="--exclude c leaves 3 complete"):
        read(text, drop_missing=True)


def test_demands_are_loads_and_never_coordinates():
    text = (
        "NAME : vans\nTYPE : CVRP\nDIMENSION : 3\nEDGE_WEIGHT_TYPE : EUC_2D\nNODE_COORD_SECTION\n"
        "1 0 5\n2 7 1\n3 4 9\nDEMAND_SECTION\n1 0\n2 6\n3 2\nDEPOT_SECTION\n1\n-1\nEOF\n"
    )
    assert read(text).points.tolist() == [[0, 5], [7, 1], [4, 9]]
    assert read(text, loads="demand").loads.tolist() == [0, 6, 2]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("name", ["é", "Größe"])
def test_names_survive_each_encoding(encoding, name):
    dataset = read(f"a,{name}\n1,2\n4,3\n".encode(encoding), columns=name)
    assert dataset.points.tolist() == [[2], [3]]
