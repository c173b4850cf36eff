"""The Holstein model's spectral function. In the SCBA, against the two exactly solved cases: the
atomic limit, and the Bethe lattice in infinite dimensions. And from `spectrum`, for a chain with
t = omega = 1: a map over the zone, and a series of temperatures."""

import argparse
from typing import Any

import jax
import numpy as np

import polaron_jax as pj
from experiments.support.flags import experiment_parser
from experiments.support.output import PlainOutput
from polaron_jax.checks import check_integer, check_positive
from polaron_jax.cli.columns import columns
from polaron_jax.cli.environment import use_all_cores
from polaron_jax.cli.frame import run_command
from polaron_jax.cli.numbers import real, whole
from polaron_jax.plots.spectra import plot_curve, plot_map
from polaron_jax.plots.style import BLUE, RED, new_figure
from polaron_jax.results.rows import rows_of
from polaron_jax.xla.cache import keep_compilations

TEMPERATURES = (0.0, 0.25, 0.35, 0.5)
CHAIN_ETA = 0.25


def chain(args: argparse.Namespace, drawing: Any) -> dict[str, Any]:
    def spectrum(p: float, temperature: float = 0) -> pj.Spectrum:
        model, frequency = pj.Holstein(1, 1, args.g), np.linspace(-4, 4.5, 171)
        options: Any = {"temperature": temperature, "samples": args.samples, "order": 16}
        return pj.spectrum(0, model, p, frequency, eta=CHAIN_ETA, progress=True, **options)

    zone = [spectrum(p) for p in np.linspace(0, np.pi, args.points)]
    series = [spectrum(0, temperature) if temperature else zone[0] for temperature in TEMPERATURES]
    top, bottom = drawing.subplots(2)
    plot_map(top, zone)
    top.set_title("")
    top.set_title(rf"chain, $g$ = {args.g:g}, $\eta$ = {CHAIN_ETA:g}", loc="left")
    for result in series:
        plot_curve(bottom, result, f"$T$ = {result.temperature:g}")
    bottom.legend(title="$p = 0$", frameon=False)
    bottom.set(xlim=(-4, 1), ylim=(0, None))
    return {"map": rows_of(zone), "temperatures": rows_of(series)}


def main(args: argparse.Namespace) -> None:
    check_positive("--eta", args.eta)
    check_integer("--points", args.points, 2, 256)
    output = PlainOutput(args)
    use_all_cores()
    keep_compilations()
    drawing = new_figure(13, 6.5)
    halves = drawing.add_gridspec(1, 2)
    left, right = (drawing.add_subfigure(halves[i]) for i in (0, 1))
    sampled = chain(args, right)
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
    spectra, rows = {}, [["", "lowest peak, exact", "SCBA"]]
    for axes, (name, (bare, *sigmas)) in zip(
        left.subplots(2, sharex=True), cases.items(), strict=True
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
    output.finish(columns(rows), {"frequency": frequency, "spectra": spectra, **sampled}, drawing)


if __name__ == "__main__":
    parser = experiment_parser("spectral", __doc__, samples=False)
    parser.add_argument("--g", type=real, default=1.0, help="in units of the phonon energy")
    parser.add_argument("--t", type=real, default=0.5, help="a quarter of the band's width")
    parser.add_argument("--eta", type=real, default=0.03, help="broadening of the solved cases")
    parser.add_argument("--points", type=int, default=21, help="momenta in the map (default 21)")
    parser.add_argument(
        "--samples", type=whole, default=2**17, help="for each spectrum of the chain"
    )
    run_command(main, parser.parse_args())
