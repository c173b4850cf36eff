"""The paper's two Metropolis samplers of Σ(τ): diagram by diagram, and grouped."""
