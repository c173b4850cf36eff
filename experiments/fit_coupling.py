"""Fit Holstein's chain with optax, by gradients through the Monte Carlo estimate: its coupling to a
band (with t = omega = 1), or its coupling and its hopping to a line shape and a mobility."""

import argparse
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm import trange

import polaron_jax as pj
from experiments.support.flags import experiment_parser
from experiments.support.output import PlainOutput
from polaron_jax.checks import check_integer, check_positive
from polaron_jax.cli.frame import run_command
from polaron_jax.cli.numbers import path, real
from polaron_jax.plots.style import BLUE, RED, new_figure
from polaron_jax.readers import spreadsheets
from polaron_jax.readers.text import read_text
from polaron_jax.xla.cache import keep_compilations

# The default band is that of g = 1, from `polaron-jax energy`, so the fit should find g = 1.
BAND = {0.0: -2.4697, 0.35: -2.3812, 0.7: -2.1568}
ORDER, SAMPLES = 10, 2**15
_REACH = 1.4  # by which the fit may exceed its first guesses
_MOBILITYS_SHARE = 0.1  # of the loss, since it is one noisy number

Parameters = dict[str, jax.Array]
Loss = Callable[[Parameters, jax.Array], jax.Array]


def band_loss(args: argparse.Namespace) -> Loss:
    """How badly the given energies miss Dyson's equation."""
    if len(args.p) != len(args.energy):
        raise pj.InputError("--p and --energy must have as many values")
    points = jnp.array(args.p), jnp.array(args.energy)

    def loss(parameters: Parameters, key: jax.Array) -> jax.Array:
        model = pj.Holstein(t=1, omega=1, g=parameters["g"])

        def residual(point: tuple[jax.Array, jax.Array]) -> jax.Array:
            p, energy = point
            sigma = pj.sigma_omega(key, model, p, energy, ORDER, SAMPLES, chains=1024)
            return energy - model.electron(p) - pj.pade(sigma.by_order)

        return jnp.mean(jax.lax.map(residual, points) ** 2)

    return loss


def read_line_shape(file: Path) -> np.ndarray:
    """The frequencies, and A at each. Rows of words are headings."""
    text = read_text(file)
    lines = [line for line in text.splitlines() if re.search(r"\d", line)] or [","]
    rows = spreadsheets.rows_of(text, lines[len(lines) // 2], file)
    marks, found = spreadsheets.decimal_marks(x for _, cells in rows for x in cells), []
    for line, cells in rows:
        pair = list(filter(None, cells))[:2]
        if all(re.search(r"[^\W\deE]", cell) for cell in pair):
            continue
        try:
            frequency, value = (spreadsheets.number(cell, marks) for cell in [*pair, ""][:2])
        except ValueError as error:
            raise pj.InputError(f"{file}, row {line}, is not two numbers: {error}") from error
        found.append((frequency, value))
    if len(found) < 2 or abs(np.sign(np.diff(found, axis=0)[:, 0]).mean()) < 1:
        raise pj.InputError(f"{file} needs two columns: frequencies in order, and A at p = 0")
    return np.transpose(found)


def measurement_loss(args: argparse.Namespace) -> Loss:
    """The relative squared misses of the line shape and of the mobility, in real time."""
    frequency, measured = read_line_shape(args.line_shape)
    check_positive("--mobility", args.mobility)
    options: dict[str, Any] = {
        "eta": args.eta,
        "temperature": args.temperature,
        "samples": 32,
        "chains": 32,
    }

    def observed(g: Any, t: Any, key: Any, sizes: Any = (None, None)) -> tuple[Any, Any]:
        model = pj.Holstein(t, 1, g, sites=args.sites)
        return (
            pj.spectrum(key, model, 0, frequency, sizes=sizes[0], **options),
            pj.mobility(key, model, sizes=sizes[1], **options),
        )

    # Sizes that suit a stronger coupling and a wider band than the first guess suit the whole fit.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pj.ConvergenceWarning)  # its samples are few on purpose
        sizes = [x.sizes for x in observed(_REACH * args.start, _REACH * args.start_t, 0)]

    def loss(parameters: Parameters, key: jax.Array) -> jax.Array:
        line, mobility = observed(parameters["g"], parameters["t"], key, sizes)
        of_line = jnp.sum((line.mean - measured) ** 2) / np.sum(measured**2)
        return of_line + _MOBILITYS_SHARE * jnp.log(mobility.mean / args.mobility) ** 2

    return loss


def fitted(loss: Loss, parameters: Parameters, steps: int) -> dict[str, list[float]]:
    """The parameters and the root of the loss at each step."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.06, steps), b1=0.5, b2=0.9)
    state, history = optimiser.init(parameters), []
    with_gradient = jax.jit(jax.value_and_grad(loss))
    for step in trange(steps, desc="fitting", leave=False):
        value, slopes = with_gradient(parameters, jax.random.key(step))
        if not np.isfinite(list(slopes.values())).all():
            raise pj.InputError(
                "the fit has left its range: every --energy must lie below the threshold, -1, and "
                "for a line shape the first guesses must be nearer"
            )
        history.append(parameters | {"residual": value**0.5})
        update, state = optimiser.update(slopes, state)
        parameters = optax.apply_updates(parameters, update)  # type: ignore[assignment]
    return {name: [float(row[name]) for row in history] for name in history[0]}


def main(args: argparse.Namespace) -> None:
    check_positive("--start", args.start)
    check_integer("--steps", args.steps, 1, 10**6)
    if (args.line_shape is None) != (args.mobility is None):
        raise pj.InputError("--line-shape and --mobility go together")
    output = PlainOutput(args)
    keep_compilations()
    start = {"g": args.start} | ({"t": args.start_t} if args.line_shape else {})
    loss = measurement_loss(args) if args.line_shape else band_loss(args)
    history = fitted(loss, jax.tree.map(jnp.float32, start), args.steps)

    drawing = new_figure(9, 3.4)
    left, right = drawing.subplots(1, 2)
    for name, colour in zip(start, (BLUE, RED), strict=False):
        left.plot(history[name], "o-", ms=3, color=colour, label=f"${name}$")
    left.set(xlabel="step", ylabel="parameter (units of $\\omega$)")
    left.legend()
    right.semilogy(history["residual"], "o-", ms=3, color=RED)
    right.set(xlabel="step", ylabel="root-mean-square residual")
    found = {name: history[name][-1] for name in start}
    text = ", ".join(f"{name} = {value:.3f}" for name, value in found.items())
    text += f", with a root-mean-square residual of {history['residual'][-1]:.1g}"
    output.finish(
        text, found | {"couplings": history["g"], "residuals": history["residual"]}, drawing
    )


if __name__ == "__main__":
    parser = experiment_parser("fit_coupling", __doc__, samples=False)
    add = parser.add_argument
    add("--p", type=real, nargs="+", default=list(BAND), help="the band's momenta")
    add("--energy", type=real, nargs="+", default=list(BAND.values()))
    add("--start", type=real, default=0.5, help="the first guess of g")
    add("--steps", type=int, default=40)
    add = parser.add_argument_group("a measurement, in units of omega").add_argument
    add("--line-shape", type=path, metavar="CSV", help="frequency and A at p = 0")
    add("--mobility", type=real, help="in e a^2 / hbar")
    add("--temperature", type=real, default=1.0, help="of both (default 1)")
    add("--eta", type=real, default=0.25, help="the resolution of both (default 0.25)")
    add("--sites", type=int, help="of a ring (default infinite)")
    add("--start-t", type=real, default=0.8, help="the first guess of t")
    run_command(main, parser.parse_args())
