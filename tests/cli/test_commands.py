import json
import math
from pathlib import Path

import jax
import numpy as np
import pytest
from reference import DATA, PAPER, assert_agrees, exact

import polaron_jax as pj
from polaron_jax.cli.numbers import frequency, real

SIGMA = "sigma --model blfssh --t 0.25 --omega 0.8 --g 1 --e0 -3e-1 --p -pi --samples 1e5"
HOLSTEIN = "--model holstein --t 1 --omega 1 --g 1"


def test_numbers_as_typed():
    texts = "pi -pi/2 2pi/3 2*pi 0.5pi -8e-1 1/4 sqrt(2) .5"
    values = [*(math.pi * x for x in (1, -0.5, 2 / 3, 2, 0.5)), -0.8, 0.25, 2**0.5, 0.5]
    assert [real(text) for text in texts.split()] == pytest.approx(values)
    assert [frequency(text) for text in ("-1+0.1j", "2i", "-pi")] == [-1 + 0.1j, 2j, -math.pi]
    assert frequency("−1−0.5j") == frequency("–1 – 0.5i") == -1 - 0.5j and real("1e−3") == 1e-3


def test_sigma_writes_shows_and_merges(cli):
    status, out, err = cli(f"{SIGMA} --tau 5 25 --device gpu --json --out a.nc --out a.csv")
    report = json.loads(out)
    assert status == 0 and report["device"] == jax.default_backend() and report["setup_seconds"] > 0
    assert ("no GPU" in err and "cuda" in err) == (report["device"] == "cpu")
    for row in report["results"]:
        assert {"order", "method", "sign", "samples", "sampling_seconds"} <= row.keys()
        assert_agrees(row["mean"], row["error"], exact(PAPER, 6, tau=row["tau"]), 2e-3)
    assert json.loads(cli("show a.nc --json")[1])["results"] == report["results"]
    assert "already exists" in cli(f"{SIGMA} --tau 5 25 --out a.nc")[2]

    assert cli(f"{SIGMA} --tau 5 25 --seed 1 --out b.nc")[0] == 0
    status, out, _ = cli("merge a.nc b.nc --out c.nc --plot c.png")
    assert status == 0 and "seed 0, 1" in out and Path("c.png").stat().st_size > 1000
    assert pj.load("c.nc").results[0].samples[0] == 2 * report["results"][0]["samples"]
    assert cli("merge a.nc c.nc")[0] == 2


@pytest.mark.parametrize("name, text", [("omega", "0.5+0.5j"), ("energy", "resummed to order")])
def test_show_prints_and_plots(cli, name, text):
    status, out, _ = cli(f"show {DATA}/format1_{name}.nc --plot a.svg --out a.csv")
    assert status == 0 and text in out and "<svg" in Path("a.svg").read_text()


def test_json_of_frequencies_and_energies(cli):
    row = json.loads(cli(f"show {DATA}/format1_omega.nc --json")[1])["results"][1]
    assert row["frequency"] == [0.5, 0.5] and len(row["mean"]) == len(row["error"]) == 2
    (row,) = json.loads(cli(f"show {DATA}/format1_energy.nc --json")[1])["results"]
    assert row["p"] == [0.0]
    assert all(
        {"mean", "error", "truncation"} <= row[n].keys() for n in ("energy", "weight", "mass")
    )


@pytest.mark.slow
def test_band_scan(cli):
    status, out, _ = cli(f"energy {HOLSTEIN} --p-end 0.7 --points 3 --plot band.png --json")
    energies = [row["energy"]["mean"] for row in json.loads(out)["results"]]
    assert status == 0 and len(energies) == 3 and (np.diff(energies) > 0.05).all()
    assert Path("band.png").exists()


def test_diagrams(cli):
    report = json.loads(cli("diagrams --order 6 --json")[1])
    assert report == {"count": 10, "diagrams": pj.pairings(6).tolist()}
    assert cli("diagrams --order 10 --kind vertex --finite-density --count")[1] == "20088\n"
    assert "sign -1  lines 0-2 1-3  loop 2>3" in cli("diagrams --order 4 --finite-density")[1]
    report = json.loads(cli("diagrams --order 2 --kind polarization --json --draw a.tikz")[1])
    assert report["diagrams"][0]["loops"] == 1 and "tikzpicture" in Path("a.tikz").read_text()


@pytest.mark.parametrize(
    "line, cause",
    [
        (f"{SIGMA} --tau 5 --order 7", "order"),
        (f"{SIGMA} --tau 5 --order -2", "order"),
        (f"{SIGMA} --tau 5 --order 60", "limit of 28"),
        (f"{SIGMA} --tau -1", "tau"),
        (f"{SIGMA} --tau 5 --g nan", "--g"),
        (f"{SIGMA} --tau 5 --seconds 1", "--seconds"),
        (f"{SIGMA} --tau 5 --seed -1", "--seed"),
        (f"{SIGMA} --tau 5 --alpha 1", "--alpha"),
        (f"{SIGMA} --tau 5 --p 0 1", "--p"),
        (f"{SIGMA} --tau 5 --out /dev/null/a.nc", "--out"),
        (f"{SIGMA} --tau 5 --out a --checkpoint a", "different files"),
        (f"{SIGMA} --tau 5 --plot a.doc", "must end in"),
        (f"{SIGMA} --tau 5 --processes 2", "--coordinator"),
        (f"{SIGMA} --frequency -1 --method grouped", "--method"),
        ("energy --model holstein --t 1", "--omega, --g"),
        (f"energy {HOLSTEIN} --points 3", "--p-end"),
        ("diagrams --order 30", "diagrams, past the limit"),
        ("diagrams --order 12 --draw a.png", "8,162"),
        ("show nothing.nc", "nothing.nc"),
    ],
)
def test_bad_input_ends_with_status_2(cli, line, cause):
    status, out, err = cli(line)
    assert (status, out) == (2, "") and cause in err.splitlines()[-1]
    assert not list(Path().iterdir())


def test_a_required_gpu_that_is_missing_is_an_error(cli, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    status, out, err = cli(f"{SIGMA} --tau 5 --device gpu --require-device")
    assert (status, out) == (2, "") and "no GPU" in err.splitlines()[-1]


@pytest.mark.parametrize(
    "line", ["polaron_jax energy --help", "polaron_jax sigma --tua", "experiments.blfssh --help"]
)
def test_help_does_not_import_jax(launch, line):
    out, err = launch(line, PYTHONPROFILEIMPORTTIME="1").communicate()
    assert (
        "usage:" in out + err and "argparse" in err and " jax" not in err.replace("polaron-jax", "")
    )


def test_an_energy_does_not_wait_for_slow_imports(launch):
    line = f"polaron_jax energy {HOLSTEIN} --order 2 --samples 4096"
    out, err = launch(line, PYTHONPROFILEIMPORTTIME="1").communicate()
    imported = {row.rpartition("|")[2].strip() for row in err.splitlines()}
    assert out and "jax" in imported and not imported & {"matplotlib", "scipy", "h5py"}


def test_help_gives_the_physics(cli):
    out = cli("energy --help")[1]
    assert all(word in out for word in ("H = ", "V = g", "units:", "example:", "(default 32)"))


def test_head_ends_quietly(launch):
    process = launch("polaron_jax diagrams --order 14")
    assert "110410" in process.stdout.readline()
    process.stdout.close()
    assert (process.stderr.read(), process.wait()) == ("", 141)


def test_a_tilde_is_the_home_folder_and_a_log_gets_few_lines(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    status, _, err = cli(f"{SIGMA} --tau 5 25 --out=~/a.nc --checkpoint=~/c")
    assert status == 0 and "\r" not in err and len(err.splitlines()) <= 4
    pj.save("~/b.csv", pj.load("~/a.nc"))
    assert sorted(path.name for path in tmp_path.rglob("*.*")) == ["a.nc", "b.csv"]
    assert not Path("~").exists()
