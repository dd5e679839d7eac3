"""Example sites, shipped with the package."""

from pathlib import Path

FOLDER = Path(__file__).parent


def example_names() -> list[str]:
    return sorted(path.parent.name for path in FOLDER.glob("*/site.toml"))


def example_site(name: str) -> Path:
    return FOLDER / name / "site.toml"
