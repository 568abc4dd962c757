"""The size limits on input files. docs/data.md lists them."""

MAX_FILES = 100_000  # of one table
MAX_LINE = 4_000_000  # characters
MAX_COLUMNS = 50_000  # of a table, used or not
MAX_KEYS = 5000  # of JSON Lines, where each costs a cell in every row
# Of dense rows, for which several methods keep a features × features matrix on each node.
MAX_FEATURES = 2000
MAX_SPARSE_FEATURES = 1_000_000
MAX_SERIES = 20_000  # of a log that has a row for each reading, used or not
MAX_JOINED_CELLS = 100_000_000  # the readings of its target, times the series that are joined to them
MAX_LEVELS = 1000  # of one column of categories
MAX_CLASSES = 1000
MAX_WHOLE_BYTES = 200 * 10**6  # of what is held whole: a job, a model, a pipe
MAX_UNPACKED_BYTES = 4 * 10**9
# The largest compression ratio. Measurements reach 3 to 30. An archive that is small unpacked may have any.
MAX_PACKING = 200
SMALL_UNPACKED_BYTES = 100 * 10**6
MAX_GRID_ROWS = 5_000_000  # intervals from a log's first reading to its last
MAX_GRID_VALUES = 100_000_000  # those rows times their columns and lags
MAX_LAGS = 200
