"""How much input is read before it is refused. Each limit is far above real use."""

FILE_BYTES = 2**30  # of a file that is read whole, also once it is unpacked
CASE_NUMBERS = 200_000_000  # held or computed by one MATPOWER case
EXPRESSION_DEPTH = 50
LINE_CHARACTERS = 2**25
COLUMNS = 1_000_000
PADDED_CELLS = 20_000_000  # that the short rows of one part of a table may lack
TABLE_ROWS = 10_000_000  # held at once: a whole table, one frame of a history, or its meters
HISTORY_READINGS = 2_000_000_000
AREAS = 10_000
NAME_CHARACTERS = 128  # of a border or a neighbour
FAULTS = 10_000  # found in one table before the search for more ends
