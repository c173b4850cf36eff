import itertools
import math
from collections import Counter
from xml.etree import ElementTree

import brute_force
import numpy as np
import pytest

import polaron_jax as pj

TABLE = {
    "scba": [1, 1, 2, 5, 14, 42],
    "self-energy": [1, 2, 10, 74, 706, 8162],
    "vertex": [1, 6, 50, 518, 6354, 89782],
    "green": [1, 3, 15, 105, 945, 10395],
}
WITH_LOOPS = {
    "self-energy": [1, 3, 20, 189, 2232, 31130],
    "polarization": [1, 3, 20, 189, 2232, 31130],
    "vertex": [1, 9, 100, 1323, 20088],
}


def irreducible(order):
    everything = brute_force.matchings(list(range(order)))
    return sorted(lines for lines in everything if brute_force.is_irreducible(lines, order))


@pytest.mark.parametrize("order", [*range(2, 13, 2), pytest.param(14, marks=pytest.mark.slow)])
def test_pairings_are_the_irreducible_ones_each_once(order):
    rows = sorted(tuple(map(tuple, row)) for row in pj.pairings(order).tolist())
    assert rows == irreducible(order)


@pytest.mark.parametrize("finite_density, table", [(False, TABLE), (True, WITH_LOOPS)])
def test_formulas_and_generators_give_the_tables(finite_density, table):
    for kind, counts in table.items():
        for half, count in enumerate(counts, 1):
            assert pj.count_diagrams(2 * half, kind, finite_density=finite_density) == count
            listed = pj.list_diagrams(2 * half, kind, finite_density=finite_density)
            assert len(listed) == len(set(listed)) == count
            assert {diagram.order for diagram in listed} == {2 * half}


def test_green_and_vertex_diagrams_match_brute_force():
    green = sorted(diagram.lines for diagram in pj.iter_diagrams(8, "green"))
    assert green == sorted(brute_force.matchings(list(range(8))))
    vertices = {
        (lines, (leg,))
        for leg in range(9)
        for lines in brute_force.matchings([v for v in range(9) if v != leg])
        if brute_force.is_irreducible(lines, 9)
    }
    assert {(d.lines, d.legs) for d in pj.iter_diagrams(8, "vertex")} == vertices


@pytest.mark.parametrize("kind", WITH_LOOPS)
@pytest.mark.parametrize("order", [2, 4, 6, 8])
def test_finite_density_matches_wick_contractions(kind, order):
    def signature(diagram):
        following = dict(itertools.pairwise(diagram.electron))
        for loop in diagram.fermion_loops:
            following.update(itertools.pairwise(loop + loop[:1]))
        partner = dict(diagram.lines) | {b: a for a, b in diagram.lines}
        return brute_force.signature(0, following, partner, diagram.legs)

    generated = {signature(d): d.sign for d in pj.iter_diagrams(order, kind, finite_density=True)}
    assert generated == brute_force.wick(kind, order)


@pytest.mark.parametrize("kind", ["self-energy", "vertex", "green"])
def test_without_loops_they_are_the_polarons(kind):
    loopless = {d for d in pj.iter_diagrams(8, kind, finite_density=True) if not d.loops}
    assert loopless == set(pj.iter_diagrams(8, kind))


def test_dyck_paths_and_scba_diagrams_are_in_bijection():
    paths = list(pj.dyck_paths(10))
    assert [pj.scba_diagram(path).dyck_path for path in paths] == paths
    non_crossing = {d for d in pj.iter_diagrams(10) if not d.crossing}
    assert {pj.scba_diagram(path) for path in paths} == non_crossing
    assert non_crossing == set(pj.iter_diagrams(10, "scba"))


def test_paths_share_out_the_diagrams():
    assert [len(pj.diagrams_of_path(path)) for path in pj.dyck_paths(6)] == [4, 6]
    shared = Counter((p, d) for p in pj.dyck_paths(8) for d in pj.diagrams_of_path(p))
    assert shared == Counter((d.dyck_path, d) for d in pj.iter_diagrams(8))


def test_order_200_is_counted_and_iterated_but_not_listed():
    assert pj.count_diagrams(200, "green") == math.prod(range(1, 200, 2))
    assert pj.count_diagrams(200) == pj.stieltjes_rogers(99, lambda r: 1, lambda r: r)
    assert pj.count_diagrams(200, "scba") == pj.stieltjes_rogers(99, lambda r: 1, lambda r: 1)
    for kind in (*TABLE, "polarization"):
        assert next(pj.iter_diagrams(200, kind, finite_density=True)).order == 200
    with pytest.raises(pj.InputError, match="576,037,442 diagrams"):
        pj.pairings(20)
    with pytest.raises(pj.InputError, match=r"10\^187"):
        pj.list_diagrams(200)


@pytest.mark.parametrize("path", [(), (1, 1, -1), (1, -1, 1, -1), (-1, 1), (1, 0, -1), (1,)])
def test_bad_paths_are_refused(path):
    with pytest.raises(pj.InputError, match="path"):
        pj.scba_diagram(path)


def test_a_diagram_is_a_row_of_the_tensor_and_shows_itself():
    assert np.array_equal(pj.list_diagrams(6), pj.pairings(6))
    for diagram in pj.iter_diagrams(4, "vertex", finite_density=True):
        tags = Counter(e.tag.split("}")[1] for e in ElementTree.fromstring(diagram._repr_svg_()))
        assert tags["path"] == 3  # two lines and the leg
        assert tags["circle"] == 5 + diagram.loops
        assert diagram.tikz().count("dashed") == 3


@pytest.mark.parametrize(
    "suffix, start",
    [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF"), ("tex", b"\\documentclass")],
)
def test_sheets_are_written_once(tmp_path, suffix, start):
    path = tmp_path / f"sheet.{suffix}"
    pj.draw_diagrams(pj.iter_diagrams(4, finite_density=True), path)
    assert path.read_bytes().startswith(start)
    with pytest.raises(pj.InputError, match="already exists"):
        pj.draw_diagrams(pj.iter_diagrams(2), path)
