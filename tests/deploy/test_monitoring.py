"""The files in deploy/ and the docs, against a real Prometheus that scrapes a real daemon."""

import contextlib
import json
import re
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import urlopen

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.programs import free_port, program
from tests.sites import COOPGRID

ROOT = Path(__file__).parents[2]
PROMETHEUS = ROOT / "deploy" / "prometheus"
RULES = yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"][0]["rules"]
DASHBOARD = json.loads((ROOT / "deploy" / "grafana" / "dashboard.json").read_text())
METRICS_PAGE = (ROOT / "docs" / "interfaces.md").read_text()


@contextlib.contextmanager
def started(*command):
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.terminate()


def fetched(url):
    with urlopen(url, timeout=60) as response:
        return response.read().decode()


def eventually(condition):
    deadline = time.monotonic() + 150
    while True:
        with contextlib.suppress(OSError):
            if condition():
                return
        assert time.monotonic() < deadline, condition
        time.sleep(0.2)


@pytest.mark.skipif(sys.platform != "linux", reason="the process metrics are Linux's")
@pytest.mark.slow
def test_prometheus_scrapes_the_daemon_and_every_query_finds_its_metrics(tmp_path):
    daemon, server = (f"127.0.0.1:{free_port()}" for _ in range(2))
    config = (
        (PROMETHEUS / "prometheus.yml").read_text().replace("127.0.0.1:8000", daemon).replace("15s", "500ms")
    )
    (tmp_path / "prometheus.yml").write_text(config.replace("- alerts.yml", f"- {PROMETHEUS / 'alerts.yml'}"))
    flags = [f"--config.file={tmp_path}/prometheus.yml", f"--storage.tsdb.path={tmp_path}/data"]

    def query(text):
        text = text.replace("$instance", daemon).replace("$microgrid", ".*")
        return json.loads(fetched(f"http://{server}/api/v1/query?{urlencode({'query': text})}"))["data"][
            "result"
        ]

    with (
        started(program("prometheus"), *flags, f"--web.listen-address={server}"),
        started(*COOPGRID, "demo", "--keep-running", "--http", daemon),
    ):
        eventually(lambda: query("count_over_time(coopgrid_forecast_error_watts[1m]) > 1"))
        panels = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]
        examples = re.findall(r"^# .*\n(.*coopgrid_.*)$", METRICS_PAGE, re.MULTILINE)
        instant = [text.replace("[1d:5m]", "[1m:1s]") for text in panels + examples]
        for text in instant:  # a subquery sees a sample only from the next whole second
            if "coopgrid_feed_" not in text:
                eventually(partial(query, text))
        rules = json.loads(fetched(f"http://{server}/api/v1/rules"))["data"]["groups"][0]["rules"]
        assert [rule["health"] for rule in rules] == ["ok"] * len(RULES)
        text = fetched(f"http://{daemon}/metrics")

    lint = subprocess.run(
        [program("promtool"), "check", "metrics"], input=text, capture_output=True, text=True
    )
    assert (lint.returncode, lint.stdout + lint.stderr) == (0, "")

    types = dict(re.findall(r"^# TYPE (\w+) (\w+)$", text, re.MULTILINE))
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]

    variables = [variable["query"] for variable in DASHBOARD["templating"]["list"]]
    named = re.findall(r"coopgrid_\w+", " ".join([*panels, *variables, *(rule["expr"] for rule in RULES)]))
    assert set(named) <= types.keys() | {sample.name for sample in samples}


@pytest.mark.slow
def test_each_alert_has_a_unit_test_that_passes_and_a_line_in_the_docs():
    tests = PROMETHEUS / "alerts.test.yml"
    done = subprocess.run([program("promtool"), "test", "rules", tests], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    alerts = {rule["alert"]: rule["labels"]["severity"] for rule in RULES}
    assert set(re.findall(r"alertname: (\w+)", tests.read_text())) == alerts.keys()
    page = (ROOT / "docs" / "troubleshooting.md").read_text()
    assert dict(re.findall(r"^\| `(Coopgrid\w+)` \| (\w+)", page, re.MULTILINE)) == alerts
