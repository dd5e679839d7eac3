"""Example sites, shipped with the package."""

from pathlib import Path

from gridmodel.errors import InputError, quoted, suggestion

FOLDER = Path(__file__).parent


def example_names() -> list[str]:
    return sorted(path.parent.name for path in FOLDER.glob("*/site.toml"))


def example_site(name: str) -> Path:
    return FOLDER / name / "site.toml"


def example_files(name: str) -> dict[str, bytes]:
    """All that makes up an example, by file name."""
    names = example_names()
    if name not in names:
        fix = suggestion(name, names) or f"; there are {', '.join(names)}"
        raise InputError(f"--example: there is no example {quoted(name)}{fix}")
    paths = [example_site(name), *sorted((FOLDER / name).iterdir())]
    return {path.name: path.read_bytes() for path in paths if path.is_file()}
