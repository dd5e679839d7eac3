"""What three phases cost in time and memory, and what they are worth, on the IEEE European LV feeder.

python -m benchmarks.street.three_phase
"""

import csv
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import tomli_w

from benchmarks.scaling import measure, variant


def balanced(folder: Path) -> dict[str, Any]:
    document = variant("lv-street")
    document["feeder"]["phases"] = 1
    return document


def streets(folder: Path, count: int) -> dict[str, Any]:
    """Copies of the street, each with its own transformer, under one substation."""
    document = variant("lv-street")
    header, *rows = csv.reader(Path(document["feeder"]["branches"]).read_text().splitlines())
    copies = [
        [bus if bus == "source" else f"{k}_{bus}" for bus in row[:2]] + row[2:]
        for k in range(count)
        for row in rows
    ]
    (folder / "branches.csv").write_text("\n".join(",".join(row) for row in [header, *copies]))
    document["feeder"]["branches"] = "branches.csv"
    document["microgrid"] = [
        home | {"name": f"{home['name']}_{k}", "bus": f"{k}_{home['bus']}"}
        for k in range(count)
        for home in document["microgrid"]
    ]
    return document


def main() -> None:
    sites = {
        "One street, as balanced": balanced,
        "One street": lambda folder: streets(folder, 1),
        "Ten streets": lambda folder: streets(folder, 10),
    }
    print("| Site | Time | Ratio to the row above | Added memory | Ratio | QPs |\n|---|---|---|---|---|---|")
    above = None
    for label, build in sites.items():
        with (
            tempfile.TemporaryDirectory() as name,
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        ):
            path = Path(name) / "site.toml"
            path.write_text(tomli_w.dumps(build(path.parent)))
            seconds, megabytes, count = pool.submit(measure, path).result()
        slower, larger = (f"{seconds / above[0]:.1f}", f"{megabytes / above[1]:.1f}") if above else ("", "")
        print(f"| {label} | {seconds * 1e3:.0f} ms | {slower} | {megabytes:.1f} MB | {larger} | {count} |")
        above = seconds, megabytes


if __name__ == "__main__":
    main()
