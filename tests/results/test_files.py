import csv

import h5py
import jax
import numpy as np
import pytest
import xarray
from reference import DATA, PAPER, check, exact

import polaron_jax as pj
from polaron_jax.results.merging import differences


def run(seed=0, samples=2**16, model=PAPER, **options):
    return pj.sigma_tau(seed, model, np.pi, [5.0, 25.0], 6, samples=samples, **options)


def statistical(result):
    """A lattice rule's error is so small that its rounding counts."""
    return np.sqrt(result.error**2 - result.rounding**2)


@pytest.fixture(scope="module")
def result():
    return run()


def test_a_result_comes_back_whole(tmp_path, result):
    pj.save(tmp_path / "a.nc", result)
    record = pj.load(tmp_path / "a.nc")
    np.testing.assert_equal(vars(record.results[0]), vars(result))
    assert record.metadata["jax_version"] == jax.__version__
    with pytest.raises(pj.InputError, match="already exists"):
        pj.save(tmp_path / "a.nc", result)


def test_other_tools_open_the_files(tmp_path, result):
    for name in ("a.nc", "a.csv"):
        pj.save(tmp_path / name, result)
    with xarray.open_dataset(tmp_path / "a.nc", engine="h5netcdf") as table:
        assert table["mean"].set_xindex("tau").sel(tau=25) == result.mean[1]
        assert (table.format_version, table.seed, table.e0) == (1, 0, -0.3)
        assert table.device == jax.default_backend()
    with h5py.File(tmp_path / "a.nc") as file:
        replicas = file["result_0/replicas"][...]
    np.testing.assert_allclose(replicas.mean(1), result.mean)
    np.testing.assert_allclose(replicas.std(1, ddof=1) / 32**0.5, statistical(result), rtol=1e-3)
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [(float(row["mean"]), row["model"]) for row in rows] == [
        (m, "blfssh") for m in result.mean
    ]


def test_format_1_still_opens():
    times, frequencies, pole = (
        pj.load(DATA / f"format1_{n}.nc") for n in ("tau", "omega", "energy")
    )
    assert [result.method for result in times.results] == ["integrated", "grouped"]
    for result in times.results:
        check(result, [exact(PAPER, 6, tau=tau) for tau in (5, 25)], 1e-2)
    assert times.results[1].acceptance["all"].shape == (2,)
    check(
        frequencies.results[0],
        [exact(PAPER, 6, frequency=z) for z in (-0.3 + 0j, 0.5 + 0.5j)],
        1e-2,
    )
    assert frequencies.results[0].covariance.shape == (2, 3, 3)
    assert pole.results[0].converged is True
    assert pole.mean[0] == pytest.approx(-2.469684723933, abs=1e-4)


def test_unreadable_results_are_refused(tmp_path):
    whole = (DATA / "format1_tau.nc").read_bytes()
    for data in (b"", b"tau,mean\n", whole[: len(whole) // 2]):
        (tmp_path / "bad.nc").write_bytes(data)
        with pytest.raises(pj.InputError, match="truncated, damaged or not"):
            pj.load(tmp_path / "bad.nc")
    (tmp_path / "new.nc").write_bytes(whole)
    with h5py.File(tmp_path / "new.nc", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(pj.InputError, match="newer"):
        pj.load(tmp_path / "new.nc")


def test_merge(result):
    other = run(1, 3 * 2**16)
    (merged,) = pj.merge(result, other).results
    np.testing.assert_allclose(merged.mean, (result.mean + 3 * other.mean) / 4)
    np.testing.assert_allclose(
        statistical(merged), np.hypot(statistical(result), 3 * statistical(other)) / 4, rtol=1e-3
    )
    np.testing.assert_allclose(merged.replicas.std(1, ddof=1) / 8, statistical(merged), rtol=1e-3)
    with pytest.raises(pj.InputError, match="seed 1 is repeated"):
        pj.merge(merged, other)
    with pytest.raises(pj.InputError, match="different physics: g is 1.0 in one run and 2.0"):
        pj.merge(result, run(2, model=pj.BLFSSH(0.25, 0.8, 2, -0.3)))


def test_a_scan_can_be_plotted_from_the_table(tmp_path):
    scan = [run(model=pj.BLFSSH(0.25, omega, 1, -0.3), samples=2**14) for omega in (0.8, 1.1)]
    for name in ("a.nc", "a.csv"):
        pj.save(tmp_path / name, scan)
    with xarray.open_dataset(tmp_path / "a.nc", engine="h5netcdf") as table:
        assert table["omega"].values.tolist() == [0.8, 0.8, 1.1, 1.1] and "g" not in table
    rows = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert [row["omega"] for row in rows] == ["0.8", "0.8", "1.1", "1.1"]


def test_format_2_still_opens():
    pole, spectrum = pj.load(DATA / "format2.nc").results
    assert pole.method == "population" and pole.phonons.mean == pytest.approx(3.003, abs=0.05)
    assert spectrum.converged and spectrum.peak == pytest.approx(-2.469685, abs=1e-3)
    assert spectrum.sigma.dtype == complex and spectrum.replicas.shape == (5, 16)


def test_format_3_still_opens():
    pole, mobility = pj.load(DATA / "format3.nc").results
    assert pole.method == "field" and pole.energy.mean == pytest.approx(-891.5, abs=2)
    assert pole.second_order > pole.adiabatic > pole.bound > pole.energy.mean
    assert mobility.low < mobility.mean < mobility.high
    assert mobility.boltzmann == pytest.approx(9518, rel=0.005)


def test_format_4_still_opens():
    spectrum, real_time, boltzmann = pj.load(DATA / "format4.nc").results
    assert spectrum.method == "dynamics" and spectrum.peak == pytest.approx(-2.469685, abs=1e-3)
    assert real_time.current.dtype == complex and real_time.low < real_time.mean < real_time.high
    assert boltzmann.approximation and boltzmann.tensor[0, 0] == pytest.approx(831, rel=0.03)


def test_classical_ions_are_saved_and_shown(tmp_path, cli):
    polaron = pj.adiabatic(pj.Holstein(1, 1, 2))
    pj.save(tmp_path / "a.nc", polaron)
    np.testing.assert_equal(vars(pj.load(tmp_path / "a.nc").results[0]), vars(polaron))
    status, out, _ = cli("show a.nc --out a.csv --plot a.png")
    assert status == 0 and f"{polaron.energy:.7g}" in out
    (row,) = csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    assert float(row["energy"]) == polaron.energy
    with pytest.raises(pj.InputError, match="sample nothing"):
        pj.merge(polaron, polaron)


def test_only_a_band_edges_rounding_and_a_crystals_derived_numbers_may_differ():
    crystal = {"model": "polar", "omega": 50.0, "alpha": 1.234567, "p": [0.5, 0.0]}
    assert not differences(crystal, crystal | {"alpha": 1.234568, "p": [0.5 + 1e-10, 0.0]})
    for change in {"omega": 50 + 1e-10}, {"p": [0.5, 1e-6]}:
        assert len(differences(crystal, crystal | change)) == 1
    assert differences({"model": "frohlich", "alpha": 1.0}, {"model": "frohlich", "alpha": 1.1})
