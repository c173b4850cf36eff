"""All orders, bands and momenta at once: an electron's wave function in a sampled phonon field.

A *walker* is the field y = b + b† on a periodic lattice, with the electron's whole wave function.
It is projected to the ground state in imaginary time, guided by coherent states, as in
auxiliary-field Monte Carlo for phonons (Lee, Zhang and Reichman, Phys. Rev. B 103, 115123, 2021),
but without a constraint on its phase.
"""
