"""The ``cearegress`` command: a thin layer over the library."""

import os
import re
import sys
import warnings
from collections.abc import Sequence

from cearegress.cli.commands import demo, fit
from cearegress.cli.options import FLAGS, parse
from cearegress.cli.plans import example, init, run
from cearegress.exceptions import CEAError, CEAWarning, PlanError
from cearegress.report.text_table import plain

_COMMANDS = {"demo": demo, "fit": fit, "run": run, "init": init, "example": example}


def _as_flags(message: object) -> str:
    """A message with the library's keywords spelt as the flags of ``fit``."""
    return re.sub(
        rf"\b({'|'.join(FLAGS)})=(\S?)",
        lambda m: f"--{m[1].replace('_', '-')}{' ' * (m[2] not in '.,;')}{m[2]}",
        str(message),
    )


def _say(kind: str, text: str) -> None:
    """One line on standard error."""
    print(f"cearegress: {kind}: {' '.join(plain(text).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        # A label that the terminal cannot show must not lose the result.
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CEAWarning)
        arguments = parse(argv)
        spelt = _as_flags if arguments.command == "fit" else str
        try:
            output = _COMMANDS[arguments.command](arguments)
        except PlanError as error:
            for text in [f"{key}: {cause}" for key, cause in error.problems] or [str(error)]:
                _say("error", text)
            return 1
        except (CEAError, OSError) as error:
            _say("error", spelt(error))
            return 1
        except KeyboardInterrupt:
            return 130
    for message in dict.fromkeys(str(item.message) for item in caught):
        _say("warning", spelt(message))
    try:
        print(output, flush=True)
    except BrokenPipeError:
        # A reader such as head has seen enough. Python flushes again at exit, which must not fail.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
