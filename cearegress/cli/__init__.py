"""The ``cearegress`` command: a thin layer over the library."""

import re
import sys
import warnings
from collections.abc import Sequence

from cearegress.cli.commands import demo, fit
from cearegress.cli.options import FLAGS, parse
from cearegress.exceptions import CEAError, CEAWarning
from cearegress.report.text_table import plain


def _say(kind: str, message: object) -> None:
    """One line on standard error, with the library's keywords spelt as flags."""
    text = re.sub(
        rf"\b({'|'.join(FLAGS)})=(\S?)",
        lambda m: f"--{m[1].replace('_', '-')}{' ' * (m[2] not in '.,;')}{m[2]}",
        str(message),
    )
    print(f"cearegress: {kind}: {' '.join(plain(text).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        # A label that the terminal cannot show must not lose the result.
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CEAWarning)
        arguments = parse(argv)
        try:
            output = demo(arguments) if arguments.command == "demo" else fit(arguments)
        except (CEAError, OSError) as error:
            _say("error", error)
            return 1
        except KeyboardInterrupt:
            return 130
    for message in dict.fromkeys(str(item.message) for item in caught):
        _say("warning", message)
    print(output)
    return 0
