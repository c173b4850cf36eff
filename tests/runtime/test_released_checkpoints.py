"""A released checkpoint of each sampler gives back its result, and a longer budget adds to that."""

import json
import math
import shutil

import numpy as np
import pytest
from reference import DATA, assert_covers
from released import FORMAT_4, format_2, resume, with_orbitals

import polaron_jax as pj

# What commit 3bfc116 gave for each saved run, and for one twice as long.
HELD = json.loads((DATA / "held_by_format1.json").read_text())
RESUMED = json.loads((DATA / "format1_resumed.json").read_text())


@pytest.mark.parametrize("name", HELD)
def test_format_1_gives_back_its_result(name, tmp_path):
    shutil.copy(DATA / f"format1_{name}.checkpoint", tmp_path / "c")
    (mean, error), (held, held_error) = resume(name, 1, tmp_path / "c"), HELD[name]
    assert abs(mean - held) < 0.05 * held_error and error == pytest.approx(held_error, rel=0.05)
    assert (tmp_path / "c").read_bytes() == (DATA / f"format1_{name}.checkpoint").read_bytes()


@pytest.mark.parametrize(
    "name",
    [x if x in ("energy", "units") else pytest.param(x, marks=pytest.mark.slow) for x in HELD],
)
def test_a_longer_budget_adds_to_format_1(name, tmp_path):
    shutil.copy(DATA / f"format1_{name}.checkpoint", tmp_path / "c")
    (mean, error), (theirs, their_error) = resume(name, 8, tmp_path / "c"), RESUMED[name]
    assert abs(mean - theirs) < 4 * math.hypot(error, their_error) and error < 0.6 * HELD[name][1]
    assert resume(name, 1, tmp_path / "c") == (mean, error)


def test_a_commands_checkpoint_resumes(cli):
    shutil.copy(DATA / "format1_command.checkpoint", "c")
    flags = "--model holstein --t 1 --omega 1 --g 0.5 --order 6 --checkpoint c"
    status, out, _ = cli(f"energy {flags} --samples 1")
    assert status == 0 and "-2.1130685(57)" in out
    # It holds no phonon number, which so comes from the new samples alone.
    (row,) = json.loads(cli(f"energy {flags} --samples 40960 --json")[1])["results"]
    exact = pj.quasiparticle(0, pj.Holstein(1, 1, 0.5), 0).phonons.mean
    assert row["samples"] == 40960
    assert abs(row["phonons"]["mean"] - exact) < row["phonons"]["truncation"] < 2e-3


@pytest.mark.parametrize("name", ["lattice", pytest.param("population", marks=pytest.mark.slow)])
def test_format_2_resumes(name, tmp_path):
    shutil.copy(DATA / f"format2_{name}.checkpoint", tmp_path / "c")
    expected, error = json.loads((DATA / "format2_resumed.json").read_text())[name]
    result = format_2(name, 2, tmp_path / "c")
    # A population is chaotic, so other hardware's rounding makes its second half a new sample.
    assert abs(result.mean - expected) < (0.2 if name == "lattice" else 4) * error
    assert result.error == pytest.approx(error, rel=0.5)


@pytest.mark.parametrize("version", [2, 3])
def test_a_population_with_orbitals_resumes(version, tmp_path):
    shutil.copy(DATA / f"format{version}_orbitals.checkpoint", tmp_path / "c")
    saved = json.loads((DATA / "format3_saved.json").read_text())[str(version)]
    assert with_orbitals(1, tmp_path / "c").energy.mean == pytest.approx(saved, abs=1e-6)
    assert_covers(with_orbitals(4, tmp_path / "c").energy, -4.451976, 2e-3)  # from signs.json


@pytest.mark.parametrize(
    "name", [x if x == "cumulant" else pytest.param(x, marks=pytest.mark.slow) for x in FORMAT_4]
)
def test_format_4_gives_back_its_result_and_goes_on(name, tmp_path):
    shutil.copy(DATA / f"format4_{name}.checkpoint", tmp_path / "c")
    run, samples = FORMAT_4[name]
    held, error = json.loads((DATA / "held_by_format4.json").read_text())[name]
    again, longer = (run(samples=n * samples, checkpoint=tmp_path / "c") for n in (1, 4))
    assert abs(again.mean - held) < 0.3 * error and again.error == pytest.approx(error, rel=0.1)
    assert 0 < abs(longer.mean - again.mean) < 4 * error and longer.error < error


def test_a_spectrum_goes_on_with_the_method_that_began_it(tmp_path):
    """As one of format 3 must, which knew only Ritz's."""
    given = 0, pj.Holstein(1, 1, 0.5), 0, [-2.2, -1.0]
    options = {"eta": 0.3, "samples": 1, "checkpoint": tmp_path / "c"}
    first, again = pj.spectrum(*given, method="ritz", **options), pj.spectrum(*given, **options)
    assert again.method == "ritz"
    np.testing.assert_equal(again.mean, first.mean)
