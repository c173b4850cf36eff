"""The frame of every command: its warnings, its errors and its exit status."""

import argparse
import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

_CLOSED_PIPE = 128 + 13  # as if by SIGPIPE, which Windows does not have
Command = Callable[[argparse.Namespace], None]


@cache
def collect_less_garbage() -> None:
    """Importing JAX and tracing make many small objects, and searching them costs seconds."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)  # the last search frees only what the process is about to give up


def run_command(command: Command, args: argparse.Namespace) -> None:
    """Bad input ends with status 2, and a file or a peer that fails with status 1."""
    collect_less_garbage()
    if isinstance(sys.stdout, io.TextIOWrapper):  # its encoding may lack a letter of a name
        sys.stdout.reconfigure(errors="backslashreplace")
    import jax  # only now, so that a script can import this module before it parses its flags

    from polaron_jax.checks import ConvergenceWarning, InputError
    from polaron_jax.xla.cache import DAMAGED_ENTRY, remove_damaged_entries

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message).startswith(DAMAGED_ENTRY):
            remove_damaged_entries(str(message))
        else:
            print(f"warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", ConvergenceWarning)
            warnings.filterwarnings("always", DAMAGED_ENTRY)
            warnings.showwarning = show
            command(args)
            sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`; Python would complain again as it exits
        for stream in (sys.stdout, sys.stderr):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        sys.exit(_CLOSED_PIPE)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        if not jax.distributed.is_initialized():
            raise
        print(f"error: stopping, since another process may have died: {error}", file=sys.stderr)
        os._exit(1)  # a clean exit would wait for the dead process
