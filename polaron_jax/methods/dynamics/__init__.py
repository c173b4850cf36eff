"""Real time: a sampled field sums the thermal phonons, and clouds hold the vacuum's quanta.

A thermal oscillator is a coherent state whose amplitude a is Gaussian, with ⟨|a|²⟩ = n. So its
displacement is a exp(-iωt) + a* exp(iωt) + b + b†, where b starts in its vacuum. In order:

`lattice`    the model as hops, and as terms that the phonons drive
`bath`       the few local modes that stand for the b's
`clouds`     states of those modes around the electron, and H's moves between them
`tables`     H and the current on a basis of clouds, as index tensors
`evolution`  a wave function's steps through a field
`survey`     which clouds matter, and what the others do to them
`sampler`    G(t) or C(t), and what each approximation changes in the same fields
`sizes`      the basis, lattice, step and duration of a run
`ladder`     runs of growing sizes, until what they leave out is small
`spectra`, `transport`  the results
"""
