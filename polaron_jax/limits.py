"""The sizes past which a request is refused before anything is allocated."""

SAMPLED_ORDER = 28
LISTED_DIAGRAMS = 2_000_000
DRAWN_DIAGRAMS = 1000
COUNTED_ORDER = 1000
CHAINS = 1 << 21
SAMPLES = 10**15
GRID_POINTS = 4096
SITES = 1 << 16
BRANCHES = 64
BRANCH_ASSIGNMENTS = 1 << 16
FRACTION_DEPTH = 1 << 16
FRACTION_ENTRIES = 1 << 27  # depth times frequencies
DMFT_DEPTH = 2048
EXPANDED_ORDER = 200
CPU_BYTES = 8 << 30
OPEN_LINES = 384  # of a walker; enough for a polaron of 280 phonons
WINDOW = 4096  # steps over which a population must forget its past
HARMONICS = 1 << 14  # of an interpolated function
ORBITALS = 8
BOUND_STATES = 31  # above the lowest
REACH = 32  # cells, that a term of a table may span on an axis
TABLE_ENTRIES = 1 << 24  # of its couplings: cells times modes times orbitals squared
PATH_ALPHA = 100
SPECTRUM_ORDER = 24
TABLE_BYTES = 1 << 20  # of a file of materials
KEY_PARTS = 32  # of a dotted key in a model's file

CELLS = 1 << 20  # of a lattice in real space
VERTEX_ENTRIES = 1 << 27  # of a vertex in real space: cells times terms times branches

FIELD_CELLS = 1 << 13
FIELD_GRADIENTS = 64  # numbers, each of which takes two replays

EPW_NUMBERS = 1 << 26  # in a text file of EPW
EPW_ENTRIES = 1 << 26  # of a vertex, after compression
CRYSTAL_ORBITALS = 24
CRYSTAL_BRANCHES = 96
