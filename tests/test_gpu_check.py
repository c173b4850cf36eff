import json

import jax
import pytest

from kernels.gpu_check import METHODS, verdict
from polaron_jax.observables import table


def check(launch, tmp_path, flags, status=0):
    process = launch(f"kernels.gpu_check --out check.json {flags}")
    out, err = process.communicate(timeout=500)
    assert process.returncode == status, out + err
    return json.loads((tmp_path / "check.json").read_text())


def test_a_method_is_checked_and_repeated(launch, tmp_path):
    (row,) = check(launch, tmp_path, "--parts cumulant --samples 262144")["cumulant"]["rows"]
    assert row["passed"] and row["repeats"]


@pytest.mark.slow
def test_each_kind_of_part_is_added_to_the_file(launch, tmp_path):
    record = check(launch, tmp_path, "--parts cumulant rates main --orders 2 --samples 262144")
    assert list(record) == ["main", "rates", "cumulant"]
    assert record["main"]["machine"]["platform"] == jax.default_backend()
    assert [row["passed"] for row in record["main"]["rows"]] == [True] * 12
    assert len({row["chains"] for row in record["rates"]["rows"]}) == 3
    for row in record["rates"]["rows"]:
        assert row["share_of_roofline"] > 0 and row["one_core_per_second"] > 0
    assert record["cumulant"]["rows"][0]["repeats"]


@pytest.mark.slow
def test_a_run_that_is_cut_short_keeps_what_there_was(launch, tmp_path):
    earlier = {"main": {"rows": [1]}, "path": {"rows": [2]}}
    (tmp_path / "check.json").write_text(json.dumps(earlier))
    record = check(
        launch, tmp_path, f"--parts main field --seconds 24 --samples {10**12}", status=1
    )
    assert record.items() >= earlier.items() and not record["field"]["passed"]


def test_every_method_is_checked_and_a_wrong_number_fails():
    assert {method.name for method in table.METHODS} <= set(METHODS)
    assert verdict(1.04, 0.01, 0, 1, True)["passed"]
    assert not verdict(1.06, 0.01, 0, 1, True)["passed"]
    assert not verdict(float("nan"), 0.01, 0, 1, True)["passed"]
    assert verdict(1.04, 0, 0.05, 1, True)["passed"] > verdict(1.06, 0, 0.05, 1, True)["passed"]
    assert not verdict(1, 0.01, 0, 1, False)["passed"]
