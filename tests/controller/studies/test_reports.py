"""The two commands as a user runs them, and their page in a real browser."""

import csv
import json
import sys

import pytest
from playwright.async_api import async_playwright
from typer.testing import CliRunner

from controller.cli.main import app
from gridmodel import InputError
from tests.programs import program
from tests.simulator.small_sites import house, on_feeder
from tests.sites import battery, coopgrid, write_site

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
MARKUP = "=1+1</script><b id=forged>[red]x</b>"


def run(*arguments):
    return CliRunner().invoke(app, [str(word) for word in arguments], catch_exceptions=False)


def test_a_backtest_prints_one_document_and_writes_its_files(tmp_path):
    site = write_site(tmp_path, {"price": [0.1] * 12 + [0.5] * 12}, tariff={"import_price": "price"})
    flags = "--days", 1, "--window-hours", 24, "--forecast", "perfect", "--json", "--out", tmp_path / "out"
    done = coopgrid("backtest", site, *flags)
    document = json.loads(done.stdout)
    figures = [document[key] for key in ("objective", "optimum", "idle", "saving_kept", "violations")]
    assert figures == pytest.approx([5.2, 5.2, 7.2, 1, 0], abs=1e-3)
    assert "24/24" in done.stderr
    assert json.loads((tmp_path / "out" / "backtest.json").read_text()) == document
    with (tmp_path / "out" / "backtest-by_slot.csv").open() as file:
        assert sum(float(row["coopgrid_cost"]) for row in csv.DictReader(file)) == pytest.approx(
            5.2, abs=1e-3
        )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["backtest", "--window-hours", "0.5"], "must be from 1 to 2016"),
        (["backtest", "--window-hours", "nan"], "must be from 1 to 2016"),
        (["study", "shares", "--window-hours", "2"], "is for the windows study"),
        (["study", "convergence", "--days", "3"], "at most 2 days"),
    ],
)
def test_bad_flags_are_refused(tmp_path, words, message):
    with pytest.raises(InputError, match=message):
        run(*words, write_site(tmp_path))


def test_a_report_is_never_written_over_a_file(tmp_path):
    site, kept = write_site(tmp_path), tmp_path / "backtest.html"
    kept.write_text("mine")
    with pytest.raises(InputError, match="exists"):
        run("backtest", site, "--out", tmp_path)
    with pytest.raises(InputError, match="not a folder"):
        run("backtest", site, "--out", kept / "under")
    assert kept.read_text() == "mine"


def test_without_plotly_the_page_has_its_tables(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    done = run("study", "shares", house(tmp_path).path, "--out", tmp_path)
    assert "[reports]" in done.stderr
    assert "(network)" in (tmp_path / "shares.html").read_text(encoding="utf-8")


@pytest.mark.slow
async def test_pages_draw_offline_and_users_text_stays_text(tmp_path):
    microgrids = [{"name": "a", "bus": MARKUP, "load_kw": 10, "battery": battery()}]
    site = on_feeder(tmp_path, [("sub", MARKUP, 1, 0)], microgrids, currency="<i>[b]")
    assert "<i>[b]" in run("backtest", site.path, "--out", tmp_path).stdout
    assert MARKUP in run("study", "voltage", site.path, "--out", tmp_path).stdout
    assert f"\n'{MARKUP}," in (tmp_path / "voltage-buses.csv").read_text()
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program("chromium"), args=QUIET)
        page, noise = await browser.new_page(viewport={"width": 380, "height": 740}), []
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: noise.append(str(error)))
        page.on("request", lambda request: request.url.startswith("file:") or noise.append(request.url))
        for name, charts, text in ("backtest", 6, "<i>[b]/kWh"), ("voltage", 4, MARKUP):
            await page.goto((tmp_path / f"{name}.html").as_uri())
            await page.wait_for_function(
                f"() => document.querySelectorAll('.cartesianlayer > .xy').length >= {charts}"
            )
            assert text in await page.locator("svg text").all_text_contents()
            assert await page.locator("#forged, i").count() == 0
            assert await page.evaluate("() => document.documentElement.scrollWidth <= innerWidth")
    assert noise == []
