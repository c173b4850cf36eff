import numpy as np
import pytest
from crystals import SHEET

import polaron_jax as pj
from polaron_jax.observables.spectrum import default_grid
from polaron_jax.plots.bands import plot_bands

pytestmark = pytest.mark.filterwarnings("ignore:.*flexural")


def test_a_holes_bands_are_drawn_as_valence_bands_with_the_zones_corner_named():
    sheet = pj.read_epw(SHEET, hole=True)
    momenta = np.linspace(0, 1.5, 50)[:, None] * sheet.edge  # no point falls on K
    figure = plot_bands(sheet, momenta, np.ones((50, 1)), np.ones((50, 1)))
    axes = figure.axes[0]
    assert "valence" in axes.get_ylabel() and axes.lines[-1].get_ydata().max() == -1
    names = [label.get_text() for label in axes.child_axes[0].get_xticklabels()]
    assert names == ["Γ", "(1/3, 1/3)", "(1/2, 1/2)"]


@pytest.mark.slow
def test_a_crystals_default_range_is_that_of_its_polaron():
    sheet = pj.read_epw(SHEET, hole=True)
    grid = default_grid(sheet, sheet.edge[None], 10, 0)
    assert -500 < grid[0] < -250 and 300 < grid[-1] < 1500
