import csv
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from reference import DATA, ROOT, assert_agrees, assert_covers

import polaron_jax as pj

SLOW = pytest.mark.slow
EXAMPLE = ROOT / "examples" / "materials.csv"
ROWS = {row["name"]: row for row in json.loads((DATA / "materials.json").read_text())}
MGO = {"mass": 0.33954, "omega": 84.5, "eps_inf": 3.23, "eps_0": 11.14}
REST = np.zeros(3)


def test_the_example_table_and_its_second_order():
    crystals = pj.read_materials(EXAMPLE)
    assert list(crystals) == list(ROWS)
    for name, row in ROWS.items():
        assert crystals[name].second_order == pytest.approx(row["second"], rel=2e-6)


@pytest.mark.parametrize(
    "name", [name if name in ("GaAs", "BaO") else pytest.param(name, marks=SLOW) for name in ROWS]
)
def test_orders_2_and_4(name):
    row, step = ROWS[name], 0.01 * ROWS[name]["omega"]
    result = pj.sigma_omega(0, pj.read_materials(EXAMPLE)[name], REST, [0, -step, step], 4, 2**21)
    terms, errors = (
        x[:, 0, 0] if x.ndim > 2 else x for x in (result.by_order, result.by_order_error)
    )
    assert_agrees(terms[0, 0], errors[0, 0], row["second"], 1e-4, row["second_error"])
    fourth = terms[0, 1] + terms[0, 0] * (terms[2, 0] - terms[1, 0]) / (2 * step)
    assert_agrees(
        fourth, errors[0, 1], row["fourth"], 1e-2, row["fourth_error"] + 1e-4 * abs(terms[0, 1])
    )


@SLOW
def test_an_isotropic_crystal_is_frohlichs_model():
    crystal = pj.PolarCrystal(**MGO)
    result, model = (pj.quasiparticle(0, m, REST) for m in (crystal, pj.Frohlich(crystal.alpha)))
    assert_covers(
        result.energy,
        84.5 * model.energy.mean,
        0.1,
        84.5 * (model.energy.error + model.energy.truncation),
    )
    assert_covers(result.mass, model.mass.mean, 0.01, model.mass.error + model.mass.truncation)
    assert result.binding == pytest.approx(141.2, abs=0.1)


def test_modes_add_up():
    crystal = pj.PolarCrystal(mass=(0.2, 0.3, 1), omega=[20, 90], eps_star=[30, 6])
    parts = [
        pj.PolarCrystal(mass=(0.2, 0.3, 1), omega=w, eps_star=e) for w, e in ((20, 30), (90, 6))
    ]
    result = pj.sigma_omega(0, crystal, REST, 0.0, 2)
    assert_agrees(result.mean, result.error, sum(part.second_order for part in parts), 1e-3)


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"eps_0": 2}, "eps_0 = 2 is below eps_inf"),
        ({"mass": (1, -1, 1)}, "mass must be positive"),
        ({"mass": (1, 1)}, "mass needs 1 or 3"),
        ({"mass": None}, "either mass or luttinger"),
        ({"mass": None, "luttinger": (1, 0.2, 1.5)}, "not positive in the direction"),
        ({"omega": [1, 2]}, "eps_star"),
        ({"omega": float("nan")}, "omega must be finite"),
    ],
)
def test_impossible_crystals(change, cause):
    with pytest.raises(pj.InputError, match=cause):
        pj.PolarCrystal(**MGO | change)


CLEAN = "name,eps_inf,eps_0,omega,mass\nMgÖ,3.23,11.14,84.5,0.33954\n"


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace(",", ";").replace("omega", "omega, meV").encode(),
        CLEAN.encode("utf-8-sig").replace(b"\n", b"\r\n\r\n"),
        CLEAN.replace(",", ";").replace(".", ",").encode("cp1252"),
        "Oxides, by mass\n,,\nName\tnote\tEPS INF\tEps_0\tω (eV)\tMass\n".encode()
        + "MgÖ\ta, b\t3.23\t11.14\t0.0845\t.33954".encode(),
        'name,eps_inf,eps_0,omega [cm⁻¹],mass\n"MgÖ","3,23","11,14","681,5384","0,33954"'.encode(),
        CLEAN.replace("omega", "omega (THz)").replace("84.5", "20.432009").encode(),
    ],
)
def test_a_table_as_people_save_it(tmp_path, data):
    (tmp_path / "a.csv").write_bytes(data)
    assert vars(pj.read_materials(tmp_path / "a.csv")["MgÖ"]) == pytest.approx(
        vars(pj.PolarCrystal(**MGO))
    )


@pytest.mark.parametrize(
    "row, cause",
    [
        ('X,3.2,"1,114",84.5,0.3', "row 3, column eps_0: '1,114' is ambiguous"),
        ("X,3,2,11.1,84.5,0.3", "row 3, column 6"),
        ("Total,3.2,11.1,84.5,0.3", "row 3, column name"),
        ("X,3.2,2.2,84.5,0.3", "row 3, column eps_0"),
        ("X,3.2,11.1,,0.3", "row 3, column omega: the cell is empty"),
        ("MgÖ,3.2,11.1,84.5,0.3", "row 3, column name"),
        ("Оксид,3.2,11.1,84.5,0.3".encode("cp1251").decode("cp1252"), "code page is unknown"),
    ],
)
def test_a_bad_row_is_named_and_costs_no_other(tmp_path, row, cause):
    (tmp_path / "a.csv").write_text(CLEAN + row, "utf-8")
    with pytest.warns(pj.ModelWarning, match=cause):
        assert list(pj.read_materials(tmp_path / "a.csv")) == ["MgÖ"]


@pytest.mark.parametrize(
    "text, cause",
    [
        ("", "header lacks"),
        (CLEAN.replace("omega", "omega (K)"), "unit 'k'"),
        (CLEAN * 30000, "limit of 1 MiB"),
    ],
    ids=["empty", "unit", "large"],
)
def test_a_bad_table_is_refused(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text, "utf-8")
    with pytest.raises(pj.InputError, match=cause):
        pj.read_materials(tmp_path / "a.csv")


def test_the_materials_command(cli, caplog):
    Path("a.csv").write_text(
        "name,eps_inf,eps_0,omega,mass\n=1+$1$,15.31,17.55,33.5,0.00912\nbad,1\n"
    )
    line = "materials a.csv --order 6 --samples 1e4 --checkpoint c --overwrite"
    status, out, err = cli(f"{line} --out b.csv --out b.nc --plot b.png")
    assert status == 2 and "row 3" in err and "-0.5375" in out
    assert next(csv.DictReader(Path("b.csv").read_text().splitlines()))["name"] == "'=1+$1$"

    Path("a.csv").write_text(
        Path("a.csv").read_text().replace("bad,1", "CdTe,8.89,12.37,19.1,0.05178")
    )
    with jax.log_compiles():
        status, out, _ = cli(f"{line} --json")
    kept, new = json.loads(out)["results"]
    assert status == 0 and "Compiling" not in caplog.text
    assert (
        kept["name"] == "=1+$1$"
        and kept["sampling_seconds"] == pj.load("b.nc").results[0].sampling_seconds
    )
    assert new["energy"]["mean"] == pytest.approx(
        new["second_order"] + ROWS["CdTe"]["fourth"], abs=3e-3
    )


def test_a_heading_in_symbols(tmp_path):
    (tmp_path / "a.csv").write_text("Material,ε∞,ε0,ω_LO (meV),m*\nLiF,2,9,80,0.9\n", "utf-8")
    expected = pj.PolarCrystal(mass=0.9, omega=80, eps_inf=2, eps_0=9)
    assert pj.read_materials(tmp_path / "a.csv")["LiF"].describe() == expected.describe()
