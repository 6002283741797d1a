"""The files that a plan names, each read once."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cearegress._arguments import check_path, suggestion
from cearegress.data.rows import as_frame
from cearegress.evaluation.plan import Plan
from cearegress.exceptions import CEAError
from cearegress.io import read_trial
from cearegress.prepare import value_sets


class Files:
    """Tables by their names in a plan, with the SHA-256 checksum of each."""

    def __init__(self, folder: Path, data: Any) -> None:
        self._folder, self._tables = folder, dict[tuple[Path, str], pd.DataFrame]()
        self.given = None if data is None else as_frame(data)
        self.checksums: dict[str, str] = {}
        if self.given is not None:
            text = self.given.to_csv(index=False, lineterminator="\n").encode(errors="replace")
            self.checksums["the DataFrame, as CSV"] = hashlib.sha256(text).hexdigest()

    @property
    def paths(self) -> set[Path]:
        return {path for path, _ in self._tables}

    def table(self, given: Any, options: Mapping[str, Any] | None = None) -> Any:
        """The table in a file. Anything that is not a file's name is already a table."""
        if not isinstance(given, str | Path):
            return given
        path = (self._folder / check_path(given)).resolve()
        if not path.is_file():
            beside = (own.name for own in path.parent.iterdir()) if path.parent.is_dir() else ()
            raise CEAError(
                f"There is no file {str(given)!r}.{suggestion(path.name, beside)} "
                "Names are relative to the plan's folder."
            )
        if (key := (path, repr(options))) not in self._tables:
            self._tables[key] = read_trial(path, **options or {})
            with path.open("rb") as file:
                self.checksums[str(given)] = hashlib.file_digest(file, "sha256").hexdigest()
        return self._tables[key]

    def patients(self, plan: Plan, is_base: bool) -> pd.DataFrame | None:
        """The caller's table, unless a scenario has a file of its own; or else the plan's."""
        if self.given is not None and (is_base or not plan.states("data.file")):
            return self.given
        return self.table(plan["data.file"], plan["data.read"]) if "data.file" in plan else None

    def value_set(self, plan: Plan) -> Any:
        """A value set's name, or the user's own table."""
        given = plan["effect.value_set"]
        is_name = isinstance(given, str) and (given in value_sets.NAMES or "." not in given)
        return given if is_name else self.table(given)
