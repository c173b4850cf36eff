"""The retarded cumulant at second order (Kas, Rehr and Reining, Phys. Rev. B 90, 085112, 2014).

    iG(t) = exp(-iεt + Σ |V|² (exp(-iΔt) + iΔt - 1) / Δ²)

for each band, summed over the phonon lines, where Δ is the energy that a line's state lies above ε.
It is exact where nothing hops. Only the distribution of Δ is sampled; the rest is transforms.
"""
