"""What the compiler turns down, so that the caller can hand it to XLA."""

MAX_OPERATIONS = 2_000_000
MAX_SCRATCH = 2**32  # bytes, for each thread
MAX_ELEMENTS = 2**27  # of one array; with its lanes, an offset must fit in 32 bits


class Unsupported(Exception):
    """The program, or this platform, is beyond the compiler. The message names the cause."""
