"""One report, written in any format."""

from collections.abc import Callable
from pathlib import Path

from cearegress.exceptions import CEAError
from cearegress.report.documents.content import Document
from cearegress.report.documents.excel import as_xlsx
from cearegress.report.documents.latex import as_latex
from cearegress.report.documents.markup import as_html, as_markdown
from cearegress.report.documents.word import as_docx

# A writer returns the report's files by name, the report itself last.
Writer = Callable[[Document, Path], dict[Path, bytes]]

_WRITERS: dict[str, Writer] = {
    ".html": as_html,
    ".docx": as_docx,
    ".xlsx": as_xlsx,
    ".md": as_markdown,
    ".tex": as_latex,
}


def writer_for(path: Path) -> Writer:
    """The writer that the path's extension asks for."""
    if path.suffix.lower() not in _WRITERS:
        raise CEAError(f"A report's name must end in {', '.join(_WRITERS)}, unlike {path.name!r}.")
    if not path.parent.is_dir():
        raise CEAError(f"The folder {str(path.parent)!r} does not exist. Create it first.")
    return _WRITERS[path.suffix.lower()]
