"""The `qjax` command."""

import io
import os
import sys
from collections.abc import Sequence

from qjax.cli.arguments import parse
from qjax.cli.terminal import note
from qjax.io.errors import InputError, collecting_doubts

__all__ = ["main"]

FAILED, BAD_INPUT = 1, 2
INTERRUPTED, PIPE_CLOSED = 130, 141  # as a shell reports the two signals


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default those of the process, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every terminal has Greek letters
    try:
        _run(argv)
    except InputError as error:
        return _complain(error, BAD_INPUT)
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python's last flush would complain
        return PIPE_CLOSED
    except OSError as error:
        return _complain(f"{error.filename or 'output'}: {error.strerror}", FAILED)
    except MemoryError:
        return _complain("out of memory; ask for fewer points, measures or gradients", FAILED)
    return 0


def _run(argv: Sequence[str] | None) -> None:
    with collecting_doubts() as doubts:
        if call := parse(argv):
            call()
    for doubt in doubts:
        note(doubt)
    print(end="", flush=True)


def _complain(message: object, status: int) -> int:
    print(f"qjax: error: {message}", file=sys.stderr)
    return status
