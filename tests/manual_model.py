"""The model that the manual builds, taken from the page itself."""

import re
from pathlib import Path

_PAGE = (Path(__file__).parents[1] / "docs" / "extending.md").read_text(encoding="utf-8")
exec(compile(re.search(r"```python\n(.*?)```", _PAGE, re.S)[1], "extending.md", "exec"))
