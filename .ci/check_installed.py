"""Check that the installed package holds the source's files, all of them and no others."""

import sys
from pathlib import Path

import lamb_long.kernels


def files(folder: Path) -> set[str]:
    """Every file under a folder, through symbolic links."""
    found = set()
    for path in folder.iterdir():
        if path.is_file():
            found.add(path.name)
        elif path.name != "__pycache__":
            found |= {f"{path.name}/{name}" for name in files(path)}
    return found


installed = Path(lamb_long.kernels.__file__).resolve().parents[1]
if not installed.is_relative_to(Path(sys.prefix).resolve()):
    sys.exit(f"lamb_long came from {installed}, outside this environment.")
if differences := files(installed) ^ files(Path(sys.argv[1]) / "lamb_long"):
    sys.exit(f"Not both in the source and installed: {', '.join(sorted(differences))}")
