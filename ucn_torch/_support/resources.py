"""Where the folders that ship with the package are."""

from pathlib import Path


def resource_folder(name: str) -> Path:
    """Return `conf` or `checkpoints`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / name if (package / name).is_dir() else package.parent / name
