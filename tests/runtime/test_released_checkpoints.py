"""A released checkpoint of each sampler goes on just as its own release would have."""

import json
import shutil

import pytest
from reference import DATA, assert_covers
from released import format_2, resume, with_orbitals

import polaron_jax as pj

# What commit 3bfc116 gave for a run twice as long.
RESUMED = json.loads((DATA / "format1_resumed.json").read_text())


@pytest.mark.parametrize("name", RESUMED)
def test_it_resumes_with_its_own_points(name, tmp_path):
    shutil.copy(DATA / f"format1_{name}.checkpoint", tmp_path / "c")
    mean, error = resume(name, 2, tmp_path / "c")
    expected, expected_error = RESUMED[name]
    assert abs(mean - expected) < 0.2 * expected_error  # other points would differ by about one
    assert error == pytest.approx(expected_error, rel=0.1)


def test_a_commands_checkpoint_resumes(cli):
    shutil.copy(DATA / "format1_command.checkpoint", "c")
    flags = "--model holstein --t 1 --omega 1 --g 0.5 --order 6 --samples 1 --checkpoint c"
    status, out, _ = cli(f"energy {flags}")
    assert status == 0 and "-2.1130685(57)" in out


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


def test_a_spectrum_of_format_3_goes_on_with_the_ritz_method(tmp_path, monkeypatch):
    given = 0, pj.Holstein(1, 1, 0.5), 0, [-2.2, -1.0]
    options = {"eta": 0.3, "samples": 1, "checkpoint": tmp_path / "c"}
    with monkeypatch.context() as patch:
        patch.setattr("polaron_jax.runtime.checkpoint.FORMAT", 3)
        first = pj.spectrum(*given, method="ritz", **options)
    again = pj.spectrum(*given, **options)
    assert again.method == "ritz" and (again.mean == first.mean).all()
