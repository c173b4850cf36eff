"""A picture as SVG or TikZ text."""

from collections.abc import Iterable

from polaron_jax.diagrams.layout import Picture

PHONON_COLOUR, SHADE_COLOUR = "#1f5fa8", "#f4cfc9"
DOT_RADIUS = 0.075


def to_svg(picture: Picture) -> str:
    def points(values: Iterable[complex]) -> str:
        return " ".join(f"{z.real:.3f},{-z.imag:.3f}" for z in values)

    def circle(centre: complex, radius: float, style: str) -> str:
        return f'<circle cx="{centre.real:.3f}" cy="{-centre.imag:.3f}" r="{radius:.3f}" {style}/>'

    low, high = picture.bounds()
    size = high - low
    solid = 'fill="none" stroke="black" stroke-width="0.045"'
    dashed = (
        f'fill="none" stroke="{PHONON_COLOUR}" stroke-width="0.04" stroke-dasharray="0.14 0.08"'
    )
    box = (
        f'x="{low.real:.3f}" y="{-high.imag:.3f}" width="{size.real:.3f}" height="{size.imag:.3f}"'
    )
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{40 * size.real:.0f}" '
        f'height="{40 * size.imag:.0f}" '
        f'viewBox="{low.real:.3f} {-high.imag:.3f} {size.real:.3f} {size.imag:.3f}">',
        f'<rect {box} fill="white"/>',  # for dark notebooks
        *(f'<path d="M {points(c[:1])} C {points(c[1:])}" {dashed}/>' for c in picture.phonons),
        *(f'<polyline points="{points(line)}" {solid}/>' for line in picture.electrons),
        *(circle(centre, radius, solid) for centre, radius in picture.circles),
        *(f'<polygon points="{points(arrow)}"/>' for arrow in picture.arrows),
        *(circle(dot, DOT_RADIUS, "") for dot in picture.dots),
        "</svg>",
    ])  # fmt: skip


def to_tikz(picture: Picture) -> str:
    def point(z: complex) -> str:
        return f"({z.real:.2f},{z.imag:.2f})"

    def joined(values: Iterable[complex]) -> str:
        return " -- ".join(map(point, values))

    def curve(controls: list[complex]) -> str:
        start, *rest = map(point, controls)
        pieces = zip(rest[::3], rest[1::3], rest[2::3], strict=True)
        return start + "".join(f" .. controls {a} and {b} .. {end}" for a, b, end in pieces)

    commands = [
        *(rf"\fill[red!20] {joined(polygon)} -- cycle;" for polygon in picture.shaded),
        *(rf"\draw[densely dashed, blue!70!black] {curve(c)};" for c in picture.phonons),
        *(rf"\draw {joined(line)};" for line in picture.electrons),
        *(rf"\draw {point(centre)} circle ({radius:.2f});" for centre, radius in picture.circles),
        *(rf"\fill {joined(arrow)} -- cycle;" for arrow in picture.arrows),
        *(rf"\fill {point(dot)} circle ({DOT_RADIUS});" for dot in picture.dots),
    ]
    opening = r"\begin{tikzpicture}[scale=0.55, semithick, baseline=0pt]"
    return "\n  ".join([opening, *commands]) + "\n\\end{tikzpicture}"
