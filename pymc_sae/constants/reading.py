"""Constants that decide which rows of a file are kept, and which formulas are refused."""

# What programs write for a missing number, in upper case: R's NA, Stata's and SAS's dot, Excel's
# #N/A, Python's NaN and SQL's NULL.
MISSING_WORDS = ("", "NA", "N/A", ".", "#N/A", "NAN", "NULL")

# The rows at the top of a file in which the separator and the header are looked for. A judgment:
# enough that the table's rows outnumber any titles, and few enough to parse once per separator.
HEAD_ROWS = 200

# Of those, the first rows that are over half full may be the header. A judgment: more would allow
# taller titles, but would look further into a table of text.
MAX_HEADER_CANDIDATES = 20

# The rows at the end of a file, empty ones included, that may be left out as notes. A judgment:
# it allows long footnotes, and bounds the rows that can be mistaken for them.
MAX_NOTE_ROWS = 50

# A file is damaged UTF-8, and not in a code page, if it has over this many valid non-ASCII
# characters for each invalid one. A judgment: a code page's bytes are seldom valid UTF-8 by chance.
MIN_VALID_PER_INVALID_CHARACTER = 2

# The distinct non-ASCII cells from which a code page is guessed. A judgment: evidence against time.
CODE_PAGE_SAMPLE_CELLS = 500

# A term is refused if it has other values on a subset of the sample. The tolerance is a share of
# its column's range, plus a share of its largest magnitude for columns that are nearly constant.
# Both are judgments: above the rounding of doubles (2e-16), and far below a real dependence.
REPLAY_RANGE_TOLERANCE = 1e-9
REPLAY_MAGNITUDE_TOLERANCE = 1e-14

# The subsets are single rows that hold a column's minimum or maximum, and one set of alternate
# rows. Their limits are judgments, which trade the chance of a miss against time in `prepare`.
REPLAY_MAX_SINGLE_ROWS = 8
REPLAY_MAX_ALTERNATE_ROWS = 5000
