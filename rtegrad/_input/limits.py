"""The largest input that is read. docs/scenario.md states each of these."""

SCENARIO_BYTES = 4 * 2**20
TABLE_BYTES = 64 * 2**20
TABLE_COLUMNS = 2**20
RESPONSE_ROWS = 2**24
SAMPLES = 2**25  # of a recording that lists the time of each
NESTING = 32
WRITTEN_ENTRIES = 100_000  # keys and values in a YAML file
ENTRIES = 1_000_000  # values in a scenario, with its aliases expanded
FORMULA_LENGTH = 20_000
MAGNITUDE = 1e100  # so that squares and sums of values stay finite
CELLS = 2**26
STORED_VALUES = 2**29  # in all the fields and targets together
STEPS = 10**8
PARTICLES = 10**13
RUNS = 10**6
ITERATIONS = 10**7
REFINEMENT = 1024
DIRECTIONS = 2**16
EXPERIMENTS = 2_000
DETECTORS = 10_000
GATES = 10_000
FREQUENCIES = 256
LABEL = 2**24
