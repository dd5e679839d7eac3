"""A whole year on feeder34 with learned forecasts: `python -m benchmarks.year [--out DIR]`.

Each of the example's series is replaced by a profile of 2016, scaled to the same peak. The forecaster
starts with no history. The example's prices become periods of local time, so they follow the clock changes.
"""

import argparse
import shutil
import tempfile
import time
import tomllib
from functools import partial
from pathlib import Path

import pandas as pd
import tomli_w

from controller.cli.evidence import deliver
from controller.studies.backtest import backtest
from controller.studies.span import choose_span
from gridmodel import load_site
from gridmodel.examples import example_site

YEAR = Path(__file__).parents[1] / "tests" / "cases" / "year.csv"
PROFILES = {
    "residential": "H0-A",
    "commercial": "mv_comm",
    "rural": "lv_semiurb4",
    "mg1_load_kw": "G3-A",
    "mg2_load_kw": "lv_semiurb4",
    "mg3_load_kw": "G1-A",
    **{f"mg{n}_{kind}_kw": profile for n in (1, 2, 3) for kind, profile in (("pv", "PV1"), ("wind", "WP1"))},
}
TARIFF = {
    "import_price": 0.15,
    "period": [
        {"start": "08:30", "end": "21:30", "import_price": 0.26},
        {"start": "12:00", "end": "18:00", "import_price": 0.55},
    ],
}


def write_year_site(folder: Path) -> Path:
    example = example_site("feeder34")
    peaks = pd.read_csv(example.with_name("series.csv"), index_col="time").max()
    year = pd.read_csv(YEAR, index_col="time")
    series = {name: year[profile] * peaks[name] / year[profile].max() for name, profile in PROFILES.items()}
    pd.DataFrame(series).round(4).to_csv(folder / "series.csv")
    for name in "buses.csv", "branches.csv":
        shutil.copy(example.with_name(name), folder)
    document = tomllib.loads(example.read_text(encoding="utf-8"))
    document |= {"tariff": TARIFF, "series": {"file": "series.csv"}}
    (folder / "site.toml").write_text(tomli_w.dumps(document), encoding="utf-8")
    return folder / "site.toml"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, help="also write the report here")
    out = parser.parse_args().out
    with tempfile.TemporaryDirectory() as folder:
        span = choose_span(load_site(write_year_site(Path(folder))), None, days=366)
    began = time.process_time()
    deliver("backtest", partial(backtest, span, "learned"), None, out, as_json=False)
    seconds = time.process_time() - began
    print(f"The closed loop took {seconds:.0f} CPU-seconds, {1000 * seconds / span.slots:.1f} ms a slot.")


if __name__ == "__main__":
    main()
