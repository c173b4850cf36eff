"""The Holstein model's spectral function in the SCBA, against the two exactly solved cases:
the atomic limit, and the Bethe lattice in infinite dimensions."""

import argparse

import jax
import numpy as np

import polaron_jax as pj
from polaron_jax.checks import check_positive
from polaron_jax.cli.arguments import experiment_parser
from polaron_jax.cli.experiment import PlainOutput
from polaron_jax.cli.frame import run_command
from polaron_jax.cli.numbers import real
from polaron_jax.cli.report import columns
from polaron_jax.plots.style import BLUE, RED, new_figure


def main(args: argparse.Namespace) -> None:
    check_positive("--eta", args.eta)
    output = PlainOutput(args)
    jax.config.update("jax_enable_x64", True)
    g, t = args.g, args.t
    frequency = np.linspace(-g * g - 2 * abs(t) - 0.3, 2 * abs(t) + 3 * abs(g), 3001)
    z = frequency + 1j * args.eta
    atom, bethe = pj.atomic_propagator(), pj.bethe_propagator(t)
    cases = {
        "atomic limit": (
            atom,
            pj.local_sigma(atom, z, g, 1),
            pj.local_sigma(atom, z, g, 1, "scba"),
        ),
        f"Bethe lattice, t = {t:g}": (
            bethe,
            pj.bethe_dmft(z, t, g, 1),
            pj.band_scba(bethe, z, g, 1),
        ),
    }
    drawing = new_figure(7.5, 5.5)
    spectra, rows = {}, [["", "lowest peak, exact", "SCBA"]]
    for axes, (name, (bare, *sigmas)) in zip(
        drawing.subplots(2, sharex=True), cases.items(), strict=True
    ):
        exact, scba = (np.asarray(pj.spectral_function(bare, z, sigma)) for sigma in sigmas)
        spectra[name] = {"exact": exact, "scba": scba}
        rows.append([name, *(f"{frequency[np.argmax(np.diff(a) < 0)]:.2f}" for a in (exact, scba))])
        axes.fill_between(frequency, exact, color=BLUE, alpha=0.2, lw=0)
        axes.plot(frequency, exact, color=BLUE, lw=1.2, label="exact")
        axes.plot(frequency, scba, color=RED, lw=1.2, ls="--", label="SCBA")
        axes.set(ylabel=r"$A(\omega)\,\omega_0$", ylim=(0, None))
        axes.legend(title=f"{name}, g = {g:g}", frameon=False)
    axes.set_xlabel(r"$\omega / \omega_0$")
    output.finish(columns(rows), {"frequency": frequency, "spectra": spectra}, drawing)


if __name__ == "__main__":
    parser = experiment_parser("spectral", __doc__, samples=False)
    parser.add_argument("--g", type=real, default=1.0, help="in units of the phonon energy")
    parser.add_argument("--t", type=real, default=0.5, help="a quarter of the band's width")
    parser.add_argument("--eta", type=real, default=0.03, help="broadening")
    run_command(main, parser.parse_args())
