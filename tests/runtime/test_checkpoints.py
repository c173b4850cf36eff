import errno
import os
import shutil

import numpy as np
import pytest
from reference import DATA, PAPER, check, exact

import polaron_jax as pj


def run(seed=0, samples=2**16, model=PAPER, **options):
    return pj.sigma_tau(seed, model, np.pi, [5.0, 25.0], 6, samples=samples, **options)


@pytest.fixture(scope="module")
def result():
    return run()


def test_a_larger_budget_extends_a_checkpoint(tmp_path, result):
    run(samples=2**14, checkpoint=tmp_path / "c")
    extended = run(checkpoint=tmp_path / "c")
    np.testing.assert_equal(extended.replicas, result.replicas)
    np.testing.assert_equal(
        run(checkpoint=tmp_path / "c").sampling_seconds, extended.sampling_seconds
    )


@pytest.mark.slow
def test_a_run_keeps_its_kind_of_points_whatever_the_new_budget(tmp_path):
    def at_order_10(samples, name):
        return pj.sigma_tau(0, PAPER, np.pi, 25.0, 10, samples=samples, checkpoint=tmp_path / name)

    long, short = at_order_10(2**21, "long"), at_order_10(2**14, "short")
    np.testing.assert_equal(at_order_10(2**14, "long").replicas, long.replicas)
    extended = at_order_10(2**21, "short")
    assert 2 * long.error < extended.error < short.error / 5
    assert abs(extended.mean - long.mean) < 4 * extended.error


def test_a_checkpoint_of_format_1_still_resumes(tmp_path):
    shutil.copy(DATA / "format1.checkpoint", tmp_path / "c")
    saved = run(samples=1, checkpoint=tmp_path / "c")
    assert saved.samples.tolist() == [2**16, 2**16]
    check(
        run(samples=2**18, checkpoint=tmp_path / "c"),
        [exact(PAPER, 6, tau=t) for t in (5, 25)],
        1e-3,
    )


def test_bad_checkpoints_are_refused_and_left_untouched(tmp_path):
    whole, path = (DATA / "format1.checkpoint").read_bytes(), tmp_path / "c"
    flipped = whole[:5000] + bytes(byte ^ 1 for byte in whole[5000:5400]) + whole[5400:]
    foreign = (DATA / "format1_tau.nc").read_bytes()
    for data, seed, cause in [
        *((data, 0, "truncated, damaged or not") for data in (whole[:-99], flipped, b"", foreign)),
        (whole, 1, "seed is 0 there and 1 here"),
    ]:
        path.write_bytes(data)
        with pytest.raises(pj.InputError, match=cause):
            run(seed, checkpoint=path)
        assert path.read_bytes() == data


def test_a_full_disk_keeps_the_last_good_checkpoint(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    shutil.copy(DATA / "format1.checkpoint", tmp_path / "c")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="No space left.*last good checkpoint stands"):
        assert run(samples=2**17, checkpoint=tmp_path / "c").samples[0] == 2**17
    assert (tmp_path / "c").read_bytes() == (DATA / "format1.checkpoint").read_bytes()
    assert os.listdir(tmp_path) == ["c"]
