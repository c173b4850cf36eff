"""The flags that all experiments have. Nothing here imports JAX."""

from polaron_jax.cli.arguments import Parser, add_output_flags, add_sampling_flags

_EXPERIMENT_OUT = "a folder for the data and the figure (default: a new one under results/)"


def experiment_parser(name: str, description: str | None, *, samples: bool = True) -> Parser:
    parser = Parser(prog=f"python -m experiments.{name}", description=description)
    parser.set_defaults(command=name, is_experiment=True)
    if samples:
        add_sampling_flags(parser)
    add_output_flags(parser, _EXPERIMENT_OUT + (", or a .nc or .csv file" if samples else ""))
    return parser
