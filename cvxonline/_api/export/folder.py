"""Write files into a folder, and replace only those that an export wrote and no one has edited."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

from cvxonline._errors import CompileError

_COMMENTS = {".c": "/* {} */", ".h": "/* {} */", ".md": "<!-- {} -->", ".txt": "# {}"}
_MARK = "Written by cvxonline, which replaces it only if it is unedited. Checksum: "


class FolderInUse(CompileError, FileExistsError):
    """Exporting would overwrite a file of the user's."""


def exported_names(folder: Path) -> set[str]:
    return {path.stem for path in folder.glob("*.h") if _MARK in _lines(path)[0]}


def write(folder: Path, files: Mapping[str, str]) -> None:
    """Nothing is written unless all can be."""
    paths = {folder / name: text for name, text in files.items()}
    for path in paths:
        if (path.exists() or path.is_symlink()) and not _is_unedited(path):
            raise FolderInUse(
                f"{path} was not written by an export, or has been edited since. Move it, or "
                "export to another folder."
            )
        for parent in path.parents:
            if parent.exists() and not parent.is_dir():
                raise FolderInUse(f"{parent} is a file, where the export needs a folder.")
    for path, text in paths.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{_first_line(path, text)}\n{text}", "utf-8", newline="\n")


def _first_line(path: Path, rest: str) -> str:
    return _COMMENTS[path.suffix].format(_MARK + hashlib.sha256(rest.encode()).hexdigest()[:16])


def _lines(path: Path) -> tuple[str, str]:
    """Return the first line and the rest. Version control may have changed the line ends."""
    if path.is_symlink() or not path.is_file():
        return "", ""
    first, _, rest = path.read_text("utf-8", "replace").partition("\n")
    return first, rest


def _is_unedited(path: Path) -> bool:
    first, rest = _lines(path)
    return first == _first_line(path, rest)
