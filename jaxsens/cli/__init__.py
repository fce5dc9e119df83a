"""The `jaxsens` command."""

import gc
import os
import sys
from collections.abc import Sequence

REFUSED, INTERRUPTED = 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. Without `arguments` it is the whole process, and exits."""
    from jaxsens.cli.app import run

    if arguments is not None:
        return run(arguments)
    # Full collections of all that JAX imports, while loading and again at exit, take a fifth of a short run.
    gc.set_threshold(20_000, 20, 200)
    status = run(sys.argv[1:])
    gc.freeze()
    if status == INTERRUPTED:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)  # worker threads may be inside XLA, where an orderly exit would hang or crash
    sys.exit(status)
