from polaron_jax.models.lattice import *
from polaron_jax.models.frohlich import *
from polaron_jax.models.user import *
from polaron_jax.observables.sigma import *
