"""Under a cap on memory, files within the limits are read, and larger ones refused. Linux only.

The limits and a 24 GiB cap are both divided by the number on the command line, by default 25.
Every cell differs from every other, which is the worst case.
"""

import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from measure import peak_resident_megabytes, print_machine, print_table

import cearegress as cea
from cearegress.io import grid, plain

MACHINE = 24 * 2**30
# The first lines, the number of columns, a cell's spelling, and the limit.
FILES = {
    "Regular, numbers": ("", 10, "{}.25", plain.MOST_CELLS),
    "Regular, nearly all text": ("", 10, "code {}", plain.MOST_CELLS),
    "With a title, numbers": ("A title\n", 10, "{}.25", grid.MOST_CELLS),
    "With a title, two columns": ("A title\n", 2, "{}.25", grid.MOST_CELLS),
}


def read(path: str, scale: int) -> str:
    plain.MOST_CELLS //= scale
    grid.MOST_CELLS //= scale
    held = int(Path("/proc/self/status").read_text().partition("VmData:")[2].split()[0]) * 1024
    resource.setrlimit(resource.RLIMIT_DATA, (held + MACHINE // scale,) * 2)
    try:
        peak = peak_resident_megabytes(lambda: cea.read_trial(path))
    except cea.DataError as error:
        return "refused" if "limit of" in str(error) else str(error)
    return f"read in {1e6 * peak * scale / MACHINE:.0%} of the cap"


def rows(scale: int, folder: Path) -> Iterator[tuple[str, ...]]:
    for name, (title, width, spelling, limit) in FILES.items():
        outcomes = []
        for share in (0.99, 3):
            with (path := folder / "claims.csv").open("w") as file:
                file.write(title + ",".join(f"column{i}" for i in range(width)) + "\n")
                for row in range(int(share * limit / scale / width)):
                    cells = (spelling.format(10**8 + row * width + i) for i in range(1, width))
                    file.write(f"{10**6 + row * 7 % 1_000_003},{','.join(cells)}\n")
            command = [sys.executable, __file__, str(scale), str(path)]
            done = subprocess.run(command, capture_output=True, text=True)
            outcomes.append(done.stdout.strip() or f"**{done.stderr.splitlines()[-1]}**")
        yield name, f"{limit:,}", *outcomes


if __name__ == "__main__":
    scale = int(sys.argv[1]) if sys.argv[1:] else 25
    if sys.argv[2:]:
        print(read(sys.argv[2], scale))
    else:
        print_machine()
        with tempfile.TemporaryDirectory() as folder:
            header = ["File", "Limit on cells", "Just within it", "Three times as large"]
            print_table(header, rows(scale, Path(folder)))
