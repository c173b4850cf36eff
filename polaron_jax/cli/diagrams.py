"""`polaron-jax diagrams`."""

import argparse
import json
import sys
from typing import Any

import polaron_jax as pj
from polaron_jax import limits
from polaron_jax.diagrams.dyck import check_listable


def diagrams(args: argparse.Namespace) -> None:
    which = {"order": args.order, "kind": args.kind, "finite_density": args.finite_density}
    count = pj.count_diagrams(**which)
    if args.draw:
        check_listable(count, f"--draw: --order {args.order}", limits.DRAWN_DIAGRAMS)
        pj.draw_diagrams(pj.iter_diagrams(**which), args.draw, overwrite=args.overwrite)
        print(f"wrote {args.draw}", file=sys.stderr)
    if args.count:
        print(json.dumps({"count": count}) if args.json else count)
        return
    check_listable(count, f"--order {args.order}")
    with_loops = args.finite_density or args.kind == "polarization"
    if args.json:  # written piece by piece, so that a long list is never held
        print(f'{{"count": {count}, "diagrams": [', end="")
        for index, diagram in enumerate(pj.iter_diagrams(**which)):
            entry = _in_full(diagram) if with_loops else diagram.lines
            print(", " * (index > 0) + json.dumps(entry), end="")
        print("]}")
        return
    print(f"{count} {args.kind} diagram{'s' * (count > 1)} of order {args.order}")
    if not args.draw:
        for number, diagram in enumerate(pj.iter_diagrams(**which), 1):
            print(f"{number:>{len(str(count))}}  {_describe(diagram, with_loops)}")


def _in_full(diagram: pj.Diagram) -> dict[str, Any]:
    names = "lines", "electron", "fermion_loops", "legs", "loops", "sign"
    return {name: getattr(diagram, name) for name in names}


def _describe(diagram: pj.Diagram, with_loops: bool) -> str:
    parts = [f"sign {diagram.sign:+d}"] if with_loops else []
    if not with_loops:
        parts.append("".join("U" if step > 0 else "D" for step in diagram.dyck_path))
    parts.append("lines " + (" ".join(f"{a}-{b}" for a, b in diagram.lines) or "none"))
    parts += [f"loop {'>'.join(map(str, loop))}" for loop in diagram.fermion_loops]
    parts += [f"leg {leg}" for leg in diagram.legs]
    return "  ".join(parts)
