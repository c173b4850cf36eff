"""Real time: a sampled field sums the thermal phonons, and clouds hold the vacuum's quanta.

A thermal oscillator is a coherent state whose amplitude a is Gaussian, with ⟨|a|²⟩ = n. So its
displacement is a exp(-iωt) + a* exp(iωt) + b + b†, where b starts in its vacuum. In order:

`lattice`         the model as hops, and as terms that the phonons drive
`question`        what is asked, and the rough scales of the answer
`bath`            the few local modes that stand for the b's
`clouds`          states of those modes around the electron, and H's moves between them
`tables`          H and the current on a basis of clouds, as index tensors
`spectral_range`  where their energies lie
`evolution`       a wave function's steps through a field
`signals`         one batch of G(t) or C(t)
`survey`          which clouds matter, and what the others do to them
`sampler`         batches, and what each refinement changes in the same fields
`sizes`, `work`   the basis, lattice, step and duration of a run, and its cost
`reading`         errors and truncations
`ladder`          runs of growing sizes, until what they leave out is small
`running`, `spectra`, `transport`  from a call to its result
"""
