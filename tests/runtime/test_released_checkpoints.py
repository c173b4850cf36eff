"""A released checkpoint of each sampler goes on just as its own release would have."""

import json
import shutil

import pytest
from reference import DATA
from released import resume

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
