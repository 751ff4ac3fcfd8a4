"""The most that sparring accepts. Each limit is far above real use and is checked before work."""

MAX_INPUTS = 500
MAX_INTERNALS = 500
MAX_OBJECTIVES = 4
MAX_CHOICES = 1_000
MAX_CONSTRAINTS = 500
MAX_CONSTRAINT_CHARS = 20_000
MAX_EQUATIONS = 200
MAX_EQUATION_CHARS = 2_000
MAX_CONSTANTS = 100
MAX_NESTING = 50
MAX_BUDGET = 10**9
MAX_INTEGER = 10**13
"""Up to here, float64 carries every integer to the unit cube and back, even on a log scale."""
MAX_REAL = 1e100
MIN_REAL = 1e-100

MAX_STUDY_BYTES = 2**20
MAX_HISTORY_BYTES = 100 * 2**20
MAX_HISTORY_ROWS = 100_000
MAX_HISTORY_RECORDS = 2_000_000
"""Rows of the file, in which a run may have one for each step and agent."""
MAX_SOURCE_BYTES = 50 * 2**20
"""The Python files that are sent to a cluster."""

MAX_OUTPUT = 1_000_000
"""What a simulator may return or print for one round."""
MAX_REPLY_CHARS = 200_000
"""One reply of a language model."""
MAX_REQUEST_BYTES = 32 * 2**20
"""One request to the gateway, which may hold images."""
