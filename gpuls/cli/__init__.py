"""The `gpuls` command."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence

from gpuls import ConvergenceWarning, DeviceError
from gpuls.cli.arguments import parser

OPTIMAL = 0
NOT_OPTIMAL = 1
BAD_INPUT = 2
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    args = parser().parse_args(argv)
    # These bring SciPy's readers, which --help does without.
    from gpuls.cli import check, compile, demo, solve

    others = {"demo": demo.run, "check": check.run, "compile": compile.run}
    command = others.get(args.command, solve.run)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # The report says as much.
            return OPTIMAL if command(args) else NOT_OPTIMAL
    except (ValueError, OSError, MemoryError, DeviceError) as error:
        print(f"gpuls: {str(error) or 'out of memory'}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
