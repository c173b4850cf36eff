"""How many diagrams there are, as exact integers, without listing any."""

import math
from operator import mul


def count(kind: str, half: int, loops: bool) -> int:
    """The number of diagrams of order 2 `half`."""
    if kind == "scba":
        return math.comb(2 * half - 2, half - 1) // half
    # Hedin's equations in zero dimensions, solved order by order.
    sigma, pi, green, phonon, vertex, green_vertex = [0], [0], [1], [1], [1], [1]
    for lines in range(1, half + 1):
        sigma.append(_convolve(phonon, green_vertex))
        pi.append(_convolve(green, green_vertex) if loops else 0)
        green.append(_convolve(sigma[1:], green))
        phonon.append(_convolve(pi[1:], phonon))
        vertex.append((2 * lines - 1) * sigma[-1])  # Ward: one for each fermion segment
        green_vertex.append(_convolve(green, vertex))
    series = {"self-energy": sigma, "vertex": vertex, "green": green, "polarization": pi}
    return series[kind][half]


def _convolve(a: list[int], b: list[int]) -> int:
    return sum(map(mul, a, reversed(b)))
