"""Open files of format 1, which can hold objects of other releases of NumPy and pandas."""

import datetime as dt
import io
import pickle
import zoneinfo
from typing import Any

# pandas 3 no longer installs pytz.
_PYTZ = {
    "_p": lambda name, *_: zoneinfo.ZoneInfo(name),
    "_UTC": lambda: dt.UTC,
    "FixedOffset": lambda minutes: dt.timezone(dt.timedelta(minutes=minutes)),
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        try:
            return super().find_class(module, name)
        except ImportError:
            if module == "pytz" and name in _PYTZ:
                return _PYTZ[name]
            if module.startswith("numpy._core"):  # as NumPy 2 renamed it
                return super().find_class(module.replace("._core", ".core", 1), name)
            raise


def loads(content: bytes) -> Any:
    """Unpickle, with stand-ins for what has moved."""
    return _Unpickler(io.BytesIO(content)).load()
