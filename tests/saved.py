"""Look inside saved files."""

import io
import pickletools

# Files name the functions that rebuild results, and nothing else.
OURS = {
    "cearegress.results.wrapper.CEResultsWrapper",
    "cearegress.results.fitted.restore",
    "cearegress.results.pooled.restore",
}


def saved(res, **options):
    file = io.BytesIO()
    res.save(file, **options)
    return file.getvalue()


def named_in(content):
    """The classes and functions that a pickle's opcodes would import."""
    named, pushed, memo = set(), [], []
    for op, argument, _ in pickletools.genops(content):
        if op.name == "MEMOIZE":
            memo.append(pushed[-1])
        elif op.name in ("GLOBAL", "STACK_GLOBAL"):
            named.add(".".join(argument.split() if argument else pushed[-2:]))
            pushed.append(None)
        elif op.name != "FRAME":
            pushed.append(memo[argument] if op.name.endswith("BINGET") else argument)
    return named
