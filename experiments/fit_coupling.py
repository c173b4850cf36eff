"""Fit the coupling of the 1D Holstein model (t = omega = 1) to a given band, with optax and
gradients through the Monte Carlo estimate."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm import trange

import polaron_jax as pj
from polaron_jax.checks import check_integer, check_positive
from polaron_jax.cli.arguments import experiment_parser
from polaron_jax.cli.experiment import PlainOutput
from polaron_jax.cli.frame import run_command
from polaron_jax.cli.numbers import real
from polaron_jax.plots.style import BLUE, RED, new_figure
from polaron_jax.xla.cache import keep_compilations

# The default band is that of g = 1, from `polaron-jax energy`, so the fit should find g = 1.
BAND = {0.0: -2.4697, 0.35: -2.3812, 0.7: -2.1568}
ORDER, SAMPLES = 10, 2**15


def loss(g: jax.Array, key: jax.Array, momenta: jax.Array, energies: jax.Array) -> jax.Array:
    """How badly the given energies miss Dyson's equation."""
    model = pj.Holstein(t=1, omega=1, g=g)

    def residual(point: tuple[jax.Array, jax.Array]) -> jax.Array:
        p, energy = point
        sigma = pj.sigma_omega(key, model, p, energy, ORDER, SAMPLES, chains=1024)
        return energy - model.electron(p) - pj.pade(sigma.by_order)

    return jnp.mean(jax.lax.map(residual, (momenta, energies)) ** 2)


def main(args: argparse.Namespace) -> None:
    if len(args.p) != len(args.energy):
        raise pj.InputError("--p and --energy must have as many values")
    check_positive("--start", args.start)
    check_integer("--steps", args.steps, 1, 10**6)
    output = PlainOutput(args)
    keep_compilations()
    optimiser = optax.adam(optax.cosine_decay_schedule(0.06, args.steps), b1=0.5, b2=0.9)
    g = jnp.float32(args.start)
    state, history = optimiser.init(g), []
    with_gradient = jax.jit(jax.value_and_grad(loss))
    for step in trange(args.steps, desc="fitting", leave=False):
        value, slope = with_gradient(g, jax.random.key(step), *jnp.array([args.p, args.energy]))
        if not np.isfinite(slope):
            raise pj.InputError("--energy: every value must lie below the threshold, -1")
        history.append((float(g), float(value) ** 0.5))
        update, state = optimiser.update(slope, state)
        g += update

    couplings, residuals = np.array(history).T
    drawing = new_figure(9, 3.4)
    left, right = drawing.subplots(1, 2)
    left.plot(couplings, "o-", ms=3, color=BLUE)
    left.set(xlabel="step", ylabel="$g$")
    right.semilogy(residuals, "o-", ms=3, color=RED)
    right.set(xlabel="step", ylabel="residual of Dyson's equation")
    text = f"g = {couplings[-1]:.3f}, with a root-mean-square residual of {residuals[-1]:.1g}"
    output.finish(
        text, {"g": couplings[-1], "couplings": couplings, "residuals": residuals}, drawing
    )


if __name__ == "__main__":
    parser = experiment_parser("fit_coupling", __doc__, samples=False)
    parser.add_argument("--p", type=real, nargs="+", default=list(BAND), help="the band's momenta")
    parser.add_argument("--energy", type=real, nargs="+", default=list(BAND.values()))
    parser.add_argument("--start", type=real, default=0.5, help="the first guess of g")
    parser.add_argument("--steps", type=int, default=40)
    run_command(main, parser.parse_args())
