"""The `radar-jax` command: arguments and printing over `radar_jax.tables`."""

import gc
import logging
import os
import sys
from collections.abc import Sequence

from radar_jax._command.text import printable


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:
            print(printable(record.getMessage()), flush=True)
        else:
            print(f"warning: {printable(record.getMessage())}", file=sys.stderr)


def run() -> None:
    """The command as a process of its own, whose interpreter it may tune."""
    # Imports make a million objects that last, and searching them for cycles takes half a second.
    gc.set_threshold(200_000)
    sys.setswitchinterval(0.0005)  # the reader and the learner each need the lock often
    status = main()
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its status. Any error is one line on standard error."""
    try:
        import click
    except ImportError:
        return _fail("The command needs click: install radar_jax with the [tables] extra.")
    from radar_jax._command.arguments import command

    log, printer = logging.getLogger("radar_jax.tables"), _Printer()
    level = log.level
    log.addHandler(printer)
    log.setLevel(logging.INFO)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        words = sys.argv[1:] if arguments is None else list(arguments)
        command.main(words or ["--help"], "radar-jax", standalone_mode=False)
        sys.stdout.flush()
    except click.ClickException as error:
        return _fail(error.format_message(), error.exit_code)
    except (click.Abort, KeyboardInterrupt):
        return _fail("interrupted.", 130)
    except BrokenPipeError:  # the reader, such as `head`, has what it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except (ValueError, ImportError) as error:
        return _fail(str(error))
    except Exception as error:
        if os.environ.get("RADAR_JAX_TRACEBACK"):
            raise
        return _fail(f"{type(error).__name__}: {error}")
    finally:
        log.removeHandler(printer)
        log.setLevel(level)
    return 0


def _fail(message: str, status: int = 1) -> int:
    print(f"error: {printable(' '.join(message.splitlines()))}", file=sys.stderr)
    return status
