"""The paper's two Metropolis samplers of Σ(τ): diagram by diagram, and grouped.

The first is the diagrammatic Monte Carlo of Prokof'ev and Svistunov (Phys. Rev. Lett. 81, 2514,
1998), with learned proposals.
"""
