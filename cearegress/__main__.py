"""Support ``python -m cearegress``."""

from cearegress.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
