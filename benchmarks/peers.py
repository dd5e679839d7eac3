"""coopgrid beside PyPSA, pandapower and EMHASS: `python -m benchmarks.peers [--keep DIR] [PEER ...]`.

Each peer is installed at the versions in peers.txt into an environment of its own, and hands back a
schedule. Every schedule is then costed on the same plant. Times are CPU time, with no imports in them.
"""

import argparse
import json
import subprocess
import tempfile
import time
import venv
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from controller.planners import make_planner
from controller.planning.network.balanced import fixed_loads
from controller.studies.optimum import optimum
from controller.studies.runs import Run, controlled, saving_kept, scheduled, when_idle
from controller.studies.span import Span, choose_span
from controller.studies.variants import closing, with_links, with_window
from gridmodel import load_site
from gridmodel.examples import example_site
from gridmodel.mpc import State
from gridmodel.schedule import Schedule

HERE = Path(__file__).parent
PACKAGES = {"pypsa": ["pypsa", "highspy"], "pandapower": ["pandapower", "numba"], "emhass": ["emhass"]}


def case(span: Span) -> dict[str, Any]:
    """The span in plain numbers. A bus's reactive load includes its microgrids'."""
    site, truth, feeder = span.site, span.truth, span.site.feeder
    microgrids = [
        m.model_dump(include={"name", "max_export_kw", "max_import_kw", "battery"})
        | {"bus": site.bus_of[n], "load_kw": truth.load_kw[n], "renewable_kw": truth.renewable_kw[n]}
        for n, m in enumerate(site.microgrids)
    ]
    document = {
        "start": span.start.isoformat(),
        "slots": span.slots,
        "hours": site.time_grid.hours,
        "window": site.control.horizon_slots,
        "import_price": truth.import_price,
        "export_price": truth.export_price,
        "microgrids": microgrids,
        "links": [link.model_dump() for link in site.links],
    }
    if feeder:
        loads = fixed_loads(site, truth)
        tables = {key: getattr(feeder, key) for key in ("buses", "parent", "r_ohm", "x_ohm")}
        document["feeder"] = (
            feeder.settings.model_dump() | tables | {"p_kw": loads.real, "q_kvar": loads.imag}
        )
    return document


def by_peer(peer: str, span: Span, folder: Path, **further: Any) -> tuple[Run, float]:
    python = folder / peer / "bin" / "python"
    if not python.exists():
        venv.create(folder / peer, with_pip=True)
    install = [python, "-m", "pip", "install", "-q", "-c", HERE / "peers.txt", *PACKAGES[peer]]
    subprocess.run(install, check=True)
    asked, answer = folder / f"{peer}-case.json", folder / f"{peer}-schedule.json"
    asked.write_text(json.dumps(case(span) | further, default=lambda array: array.tolist()))
    model = HERE / "peer_models" / f"{peer}_model.py"
    subprocess.run([python, model, asked, answer], check=True, stdout=subprocess.DEVNULL)
    found = json.loads(answer.read_text())
    if found.get("failures"):
        print(f"{peer} found no optimum in {found['failures']} solves")
    battery_kw, curtail_kw, sent_kw = (
        np.reshape(found[key], (-1, span.slots)) for key in ("battery_kw", "curtail_kw", "sent_kw")
    )
    flexible_kw = {kind: np.array(kw) for kind, kw in found.get("flexible_kw", {}).items()}
    return scheduled(
        span,
        Schedule.idle(span.site, span.slots).with_kw(
            sent_kw, battery=battery_kw, renewable=curtail_kw.clip(0), **flexible_kw
        ),
    ), found["seconds"]


def day_by_day(span: Span) -> Schedule:
    """One plan for each day, from and back to the same SoC, as EMHASS is asked for."""
    site, day = closing(span.site), span.slots_a_day
    planner, state = make_planner(site), State.initial(site)
    plans = [planner.plan(state, span.truth.part(slice(t, t + day))) for t in range(0, span.slots, day)]
    return plans[0].schedule.then(*(plan.schedule for plan in plans[1:]))


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return work(), time.process_time() - began


def show(span: Span, rows: dict[str, tuple[Run, float]]) -> None:
    idle, best, ours = when_idle(span).cost, optimum(span).run.cost, rows["coopgrid"][1]
    print(f"\n{span.site.name}, {span}; idle {idle:,.2f}, optimum {best:,.2f}")
    print(f"{'':<20}{'seconds':>9}{'ratio':>7}{'cost':>12}{'kept':>9}  slots with a limit broken")
    for name, (run, seconds) in rows.items():
        kept = saving_kept(idle, run.cost, best)
        worst = ", ".join(f"{v.limit} by {v.amount:.2g} {v.unit}" for v in run.tally.worst.values())
        figures = f"{seconds:>9.3f}{seconds / ours:>7.1f}{run.cost:>12,.2f}{kept:>9.1%}"
        print(f"{name:<20}{figures}  {run.tally.violations} {worst}")


def compare(peers: list[str], folder: Path) -> None:
    if on_feeder := [peer for peer in peers if peer != "emhass"]:
        span = choose_span(with_window(load_site(example_site("feeder34")), 8), None, days=1)
        unlinked = span.on(with_links(span.site, ()))
        rows = {"coopgrid": timed(lambda: controlled(span, "perfect"))}
        rows["coopgrid, no links"] = timed(lambda: controlled(unlinked, "perfect"))
        show(span, rows | {peer: by_peer(peer, span, folder) for peer in on_feeder})
    if "emhass" in peers:
        week = choose_span(load_site(example_site("home")), None, days=7)
        schedule, seconds = timed(lambda: day_by_day(week))
        show(
            week,
            {"coopgrid": (scheduled(week, schedule), seconds), "emhass": by_peer("emhass", week, folder)},
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peers", nargs="*", metavar="PEER", help=f"of {', '.join(PACKAGES)}; default: all")
    parser.add_argument(
        "--keep", type=Path, metavar="DIR", help="keep the environments here for the next run"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.peers) - set(PACKAGES):
        parser.error(f"no such peer: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as temporary:
        compare(arguments.peers or list(PACKAGES), arguments.keep or Path(temporary))


if __name__ == "__main__":
    main()
