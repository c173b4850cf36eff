"""Tables of spectra and mobilities."""

from typing import Any

import numpy as np

from polaron_jax.cli.columns import cell, columns, flags, scanned_names, vector
from polaron_jax.results.rows import has_units, mobility_unit
from polaron_jax.results.shared import as_typed
from polaron_jax.results.statistics import with_error
from polaron_jax.results.types import Mobility, Spectrum

_BRANCHES = 12  # the strongest, whose shares are printed


def _temperature(result: Mobility | Spectrum) -> str:
    return as_typed(result.temperature, has_units(result))


def _number(value: float, digits: int = 4) -> str:
    return "-" if np.isnan(value) else f"{value:.{digits}g}"


def _verdict(result: Mobility | Spectrum) -> str:
    return "; ".join(filter(None, [flags(result), result.approximation]))


def _own_columns(x: Mobility) -> dict[str, str]:
    """What only its method has."""
    if np.isinf(x.mean):
        return {}
    if x.method == "path":
        first = {"C1(error)": cell(x.correlator[0], x.correlator_error[0])}
        return {
            "from prior": f"{x.prior_share:.0%}",
            **first,
            "trunc.": f"{x.correlator_truncation[0]:.1g}",
        }
    own = {"error": f"{x.error:.2g}", "trunc.": f"{x.truncation:.2g}"}
    if x.tensor is not None:
        own["SERTA mobility"] = _number(x.direction @ x.relaxation_time_tensor @ x.direction)
        own["free path"] = _number(x.mean_free_path, 3)
    return own


def mobility_table(results: list[Mobility], shared: dict[str, Any]) -> str:
    first = results[0].origin.parameters
    scanned = [name for name in scanned_names(first, shared) if name != "temperature"]
    rows = []
    for x in results:
        given = x.origin.parameters
        row = {name: f"{given.get(name, np.nan):.5g}" for name in scanned}
        row = {"name": " ".join(given.get("name", "-").split())} if "name" in first else row
        values = {"mobility": x.mean, "low": x.low, "high": x.high, "Boltzmann": x.boltzmann}
        row |= {"T": _temperature(x)}
        row |= {} if x.direction is None else {"direction": vector(x.direction.round(4) + 0.0)}
        row |= {"eta": f"{x.eta:g}"} if x.eta else {}
        row |= {name: _number(value) for name, value in values.items()}
        rows.append(row | _own_columns(x) | {"method": x.method})
    names = [name for name in dict.fromkeys(n for row in rows for n in row) if name != "method"] + [
        "method"
    ]
    lines = [
        [*(row.get(name, "-") for name in names), _verdict(x)]
        for row, x in zip(rows, results, strict=True)
    ]
    is_polar = first["model"] in ("frohlich", "polar")
    others = {", eta in meV": "eta" in names, ", free paths in angstrom": "free path" in names}
    unit = mobility_unit(results[0])
    unit += "".join(text for text, is_shown in others.items() if is_shown and has_units(results[0]))
    notes = f"Mobilities are in {unit}." + " Only polar phonons scatter here." * is_polar
    if any(x.tensor is not None for x in results):
        notes += "\nSERTA is the relaxation-time approximation, which scatters nothing in."
    return "\n\n".join([f"{columns([[*names, ''], *lines])}\n{notes}", *_details(results)])


def _details(results: list[Mobility]) -> list[str]:
    if len(results) > 1 or results[0].tensor is None or np.isinf(results[0].mean):
        return []
    x = results[0]
    tensor = [list(map(with_error, *row)) for row in zip(x.tensor, x.tensor_error, strict=True)]
    strongest = np.sort(np.argsort(-x.branch_shares, kind="stable")[:_BRANCHES])
    shares = [
        ["branch", *strongest],
        ["share of the scattering", *(f"{s:.0%}" for s in x.branch_shares[strongest])],
    ]
    return [f"the tensor\n{columns(tensor)}"] * (len(tensor) > 1) + [columns(shares)] * (
        len(strongest) > 1
    )


def spectrum_table(spectra: list[Spectrum], with_values: bool) -> str:
    heading = "p", "T", "eta", "method", "order", "lowest peak", "width", "weight in range"
    lines = [[*heading, "uncertainty", "seconds", ""]]
    for a in spectra:
        x, y = np.ravel(a.frequency), np.ravel(a.mean)
        weight = np.trapezoid(y[np.argsort(x)], np.sort(x))
        uncertainty = np.sum(a.error + a.truncation) / np.abs(y).sum()
        cells = [
            vector(a.p),
            _temperature(a),
            f"{a.eta:g}",
            a.method,
            str(a.order or ("-" if a.approximation else "all")),
        ]
        cells += [_number(a.peak, 5), _number(a.width, 3), f"{weight:.3f}", f"{uncertainty:.1%}"]
        lines.append([*cells, f"{a.sampling_seconds:.1f}", _verdict(a)])
    summary = columns(lines) + "\nEnergies are in meV, and p in 1/angstrom." * has_units(a)
    if len(spectra) > 1 or not with_values:
        return summary + "\nFor the values, use --out, --json or --plot." * with_values
    values = zip(*map(np.ravel, (a.frequency, a.mean, a.error, a.truncation)), strict=True)
    curve = [
        [f"{w:.6g}", with_error(mean, error), f"{rest:.1g}"] for w, mean, error, rest in values
    ]
    return f"{columns([['frequency', 'A(error)', 'trunc.'], *curve])}\n\n{summary}"
