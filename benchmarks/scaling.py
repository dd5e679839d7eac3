"""How the time and memory of a first plan grow with buses, microgrids and slots.

python -m benchmarks.scaling
"""

import csv
import ctypes
import multiprocessing
import tempfile
import time
import tomllib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any

import tomli_w

import controller
from gridmodel import load_site
from tests.sites import case_path


def variant(name: str) -> dict[str, Any]:
    """A reference site's document, with paths that hold wherever it is written."""
    path = case_path(name)
    document = tomllib.loads(path.read_text())
    for table, key in ("series", "file"), ("feeder", "buses"), ("feeder", "branches"):
        document[table][key] = str(path.parent / document[table][key])
    return document


def more_buses(folder: Path, pieces: int) -> dict[str, Any]:
    """feeder118 with each branch cut into `pieces`."""
    document, rows = variant("feeder118"), ["from_bus,to_bus,r_ohm,x_ohm"]
    for line in csv.DictReader(Path(document["feeder"]["branches"]).read_text().splitlines()):
        stops = [line["from_bus"], *(f"{line['to_bus']}_{k}" for k in range(1, pieces)), line["to_bus"]]
        ohms = f"{float(line['r_ohm']) / pieces:.8f},{float(line['x_ohm']) / pieces:.8f}"
        rows += [f"{stops[k]},{stops[k + 1]},{ohms}" for k in range(pieces)]
    (folder / "branches.csv").write_text("\n".join(rows))
    document["feeder"]["branches"] = "branches.csv"
    return document


def one_trunk(folder: Path, count: int) -> dict[str, Any]:
    """`count` microgrids down one line, each linked to the next, with the same voltage drop in all."""
    document, ohms = variant("feeder1171"), 40 / count**2
    document["microgrid"] = [m | {"bus": str(n + 1)} for n, m in enumerate(document["microgrid"][:count])]
    names = [m["name"] for m in document["microgrid"]]
    document["link"] = [
        document["link"][0] | {"from": names[n], "to": names[n + 1]} for n in range(count - 1)
    ]
    (folder / "buses.csv").write_text("bus,p_kw,q_kvar\n" + "".join(f"{k},50,20\n" for k in range(count + 1)))
    lines = "".join(f"{k},{k + 1},{ohms:.8f},{ohms / 2:.8f}\n" for k in range(count))
    (folder / "branches.csv").write_text("from_bus,to_bus,r_ohm,x_ohm\n" + lines)
    document["feeder"] |= {"buses": "buses.csv", "branches": "branches.csv", "substation": "0"}
    return document


def more_slots(minutes: int, hours: int) -> dict[str, Any]:
    return variant("feeder118") | {"control": {"slot_minutes": minutes, "horizon_hours": hours}}


def kilobytes(key: str) -> int:
    return next(
        int(line.split()[1]) for line in Path("/proc/self/status").read_text().splitlines() if key in line
    )


def measure(path: Path) -> tuple[float, float, int]:
    """In a process of its own: seconds, megabytes of peak resident memory that planning adds, and QPs."""
    controller.plan(load_site(case_path("overvoltage")))
    site, times = load_site(path), []
    ctypes.CDLL(None).malloc_trim(0)  # or a small plan would fit in what loading has freed, and look free
    Path("/proc/self/clear_refs").write_text("5")  # Linux: forget the peak so far
    before = kilobytes("VmRSS")
    for _ in range(3):
        started = time.process_time()
        plan = controller.plan(site)
        times.append(time.process_time() - started)
    return median(times), (kilobytes("VmHWM") - before) / 1024, plan.iterations


def main() -> None:
    growths = {
        "Buses: 118 to 1,171": (lambda f: more_buses(f, 1), lambda f: more_buses(f, 10)),
        "Buses and microgrids: feeder118 to feeder1171": (
            lambda f: variant("feeder118"),
            lambda f: variant("feeder1171"),
        ),
        "Microgrids on one trunk: 11 to 110": (lambda f: one_trunk(f, 11), lambda f: one_trunk(f, 110)),
        "Slots: 48 to 480": (lambda f: more_slots(30, 24), lambda f: more_slots(5, 40)),
        "Slots: 48 to 576 (12 times)": (lambda f: more_slots(30, 24), lambda f: more_slots(5, 48)),
    }
    print("| Growth | Time | Ratio | Added memory | Ratio | QPs |\n|---|---|---|---|---|---|")
    for label, builders in growths.items():
        results = []
        for build in builders:
            with (
                tempfile.TemporaryDirectory() as name,
                ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
            ):
                path = Path(name) / "site.toml"
                path.write_text(tomli_w.dumps(build(path.parent)))
                results.append(pool.submit(measure, path).result())
        (t0, m0, q0), (t1, m1, q1) = results
        print(
            f"| {label} | {t0 * 1e3:.0f} to {t1 * 1e3:.0f} ms | {t1 / t0:.1f} "
            f"| {m0:.1f} to {m1:.1f} MB | {m1 / m0:.1f} | {q0} to {q1} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
