"""What "converged" means. Each is the largest share that error and truncation may make up."""

ENERGY_TOLERANCE = 0.01  # of the binding energy; and of the path's first correlator
WEIGHT_TOLERANCE = 0.05  # of Z, and of the phonon number
CURVE_TOLERANCE = 0.1  # of a mobility, or of a spectrum's sum

NOISIEST = 0.3  # the relative error up to which a ratio's error bar holds
SLOWEST_RATIO = 0.9  # of one change in a sequence to the last, where too few show it
ROUNDING = 1e-5  # of a matrix's largest entry: less may be float32's noise
