import pytest

from kernels.hlo import Kernel, kernels_of_a_round

BLOCK = """
%cheap (x: f32[8]) -> f32[2] {
  %x = f32[2]{0} parameter(0)
  ROOT %small = f32[2]{0} copy(%x)
}
%costly (x: f32[8]) -> f32[8] {
  %x = f32[8]{0} parameter(0)
  ROOT %large = f32[8]{0} copy(%x)
}
%round (x: f32[8]) -> f32[8] {
  ROOT %either = f32[8]{0} conditional(%which, %x, %x), BRANCHES
}
ENTRY %main (x: f32[8]) -> f32[8] {
  ROOT %loop = f32[8]{0} while(%x), condition=%more, body=%round
}
"""


@pytest.mark.parametrize(
    "branches",
    ["branch_computations={%cheap, %costly}", "true_computation=%costly, false_computation=%cheap"],
)
def test_a_conditional_counts_as_its_costlier_branch(branches):
    kernels = kernels_of_a_round(BLOCK.replace("BRANCHES", branches), 1)
    assert kernels == [Kernel(launches=1, bytes=2 * 8 * 4, operations=0)]
