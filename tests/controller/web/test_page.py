"""The operator's page in real Chromium."""

import contextlib
import re
from dataclasses import replace

import pytest
import pytest_asyncio
from playwright.async_api import async_playwright, expect

from adapters.protocol import Topics, decode_setpoint, encode
from controller.web.server import serve
from gridmodel import Ack, load_site
from tests.brokers import until
from tests.controller.web.test_asset_reasons import garage, plug_in
from tests.controller.web.test_meter_limits import capped
from tests.controller.web.test_phases import lopsided, running_lopsided
from tests.programs import free_port, program
from tests.sites import START, case_path

QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]
PHONE = {"width": 360, "height": 740}
MARKUP = '<img src=x onerror="document.title=1"><b id="forged">hot</b>' + "x" * 80
OVERFLOW = "document.documentElement.scrollWidth - innerWidth"

pytestmark = pytest.mark.asyncio(loop_scope="module")
expect.set_options(timeout=60_000)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser():
    async with async_playwright() as playwright:
        yield await playwright.chromium.launch(executable_path=program("chromium"), args=QUIET)


@contextlib.asynccontextmanager
async def opened(browser, url, allowed=None, **options):
    """A page that must end with no request to anywhere else, and no console message but those `allowed`."""
    page = await browser.new_page(timezone_id="Asia/Tokyo", **options)
    page.set_default_timeout(60_000)
    complaints, requests = [], []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    await page.goto(url)
    yield page
    await page.close()
    assert [text for text in complaints if not (allowed and re.search(allowed, text))] == []
    assert {"/".join(request.split("/")[:3]) for request in requests} == {"/".join(url.split("/")[:3])}


@pytest.mark.slow
async def test_one_house_on_a_phone_updates_by_itself_and_markup_stays_text(browser, served, home):
    async with served(home) as rig, opened(browser, rig.url, viewport=PHONE, color_scheme="dark") as page:
        await expect(page.locator("#health-word")).to_have_text("Not ready")
        await expect(page.locator(".soc")).to_have_text("\N{EN DASH}")

        await rig.dispatched()
        await rig.advance(1)
        await expect(page.locator("#health-word")).to_have_text("Healthy")
        await expect(page.locator("#now-word")).to_have_text("Charging 2.0 kW")
        await expect(page.locator("#now-why")).to_contain_text("0.100 EUR/kWh for 02:00")
        await expect(page.locator("#microgrids .regulation")).to_have_text(
            "Grid chargingMeter at least 0.0 kW"
        )
        await expect(page.locator("#now-mode")).to_have_text("Grid charging")
        await expect(page.locator("#protection")).to_be_hidden()
        await expect(page.locator("#cursor-time")).to_contain_text("Planned on the mean forecast")
        await expect(page.locator("#clock")).to_contain_text("01:00")
        await expect(page.locator(".terminal.battery")).to_have_attribute("data-flow", "backward")
        await expect(page.locator("figcaption").first).to_contain_text("Import 0.100")
        await page.locator("#charts").press("ArrowRight")
        await expect(page.locator("figcaption").first).to_contain_text("Import 0.900")

        def refuse(message):
            ack = Ack(id=decode_setpoint(message.payload).id, accepted=False, reason=MARKUP)
            rig.connection.publish(topics.ack("house"), encode(ack))

        topics, rig.devices["house"].answer = Topics(home.name), None
        rig.connection.subscribe(topics.setpoint("house"), refuse)
        await rig.connection.ready()
        await rig.dispatched(30)
        await expect(page.locator(".troubles")).to_contain_text(MARKUP)
        await expect(page.locator("#protections")).to_contain_text(MARKUP)
        await expect(page.locator("#events")).to_contain_text("<img src=x")
        assert await page.locator("#forged, main img, #protection img").count() == 0
        assert await page.evaluate(OVERFLOW) == 0

        home.path.write_text(home.path.read_text() + '\n[[microgrid]]\nname = "shed"\nload_kw = 1\n')
        await rig.daemon.reload(load_site(home.path))
        await expect(page.locator("#microgrids li", has_text="shed")).to_contain_text("Never heard from")

        await page.get_by_role("button", name="Pause").click()
        await expect(page.get_by_role("dialog")).to_contain_text("Controls are off")


async def test_a_tank_is_listed_by_its_channels_and_charted(browser, served, heated):
    async with served(heated) as rig, opened(browser, rig.url, viewport=PHONE) as page:
        row = page.locator(".asset :is(strong, .state, .values span)")
        await expect(row).to_contain_text(["boiler", "Unavailable", "Power \N{EN DASH}"])
        rig.devices["house"].values["assets"] = {"boiler": {"kw": 0.5, "temperature_c": 50.0}}
        await rig.dispatched()
        await expect(row).to_have_text(
            ["boiler", "Running", "Power 0.5 kW", "Temperature 50.0 °C", "Power setpoint 3.0 kW"]
        )
        await expect(page.locator("figcaption").last).to_have_text("Other assetsboiler 3.0 kW")
        await expect(page.locator(".terminal", has_text="Other assets")).to_contain_text("0.5 kW")
        assert await page.evaluate(OVERFLOW) == 0


@pytest.mark.slow
async def test_52_chargers_are_folded_and_a_driver_sets_a_need_in_the_sites_time(browser, served, tmp_path):
    async with served(garage(tmp_path, 52)) as rig:
        plug_in(rig, 52, {}, {"need_kwh": 30, "ready_by": START.timestamp() + 3600})
        await rig.dispatched()
        async with opened(browser, f"{rig.guarded_url}/#token={rig.token}", viewport=PHONE) as page:
            await expect(page.locator("summary")).to_contain_text("52 \N{MULTIPLICATION SIGN} ev")
            await expect(page.locator("#problems")).to_have_text("A need cannot be met: bay1.")
            assert (await page.locator("#fleet").bounding_box())["height"] < PHONE["height"] / 2
            await page.locator("summary").click()
            await page.get_by_role("button", name="Set bay0").click()
            await page.get_by_label("Need, in kWh").fill("6.5")
            await page.get_by_label("Ready by").fill("04:00")
            await page.locator("#command-send").click()
            row = page.locator(".asset", has_text="bay0")
            await expect(row).to_contain_text("Need 6.5 kWhReady by Mon 04:00")
            await expect(row).to_contain_text("Waiting until 02:00, when import costs 0.100")
            assert await page.evaluate(OVERFLOW) == 0


async def test_a_battery_with_no_soc_and_then_an_outage_stand_above_all_else(browser, served, home):
    async with served(home) as rig, contextlib.AsyncExitStack() as stack:
        rig.devices["house"].values["soc"] = None
        await rig.dispatched()
        page = await stack.enter_async_context(opened(browser, rig.url))
        await expect(page.locator("#protections b")).to_have_text(["No state of charge"])
        await expect(page.locator("#protections span")).to_have_text(list(rig.daemon.status().warnings))
        await expect(page.locator("#microgrids .mode")).to_have_text("Released")
        banner, health = [await page.locator(card).bounding_box() for card in ("#protection", "#health")]
        assert banner["y"] < health["y"]

        rig.devices["house"].values |= {"voltage_pu": 0.0, "grid_kw": 0.0}
        await rig.advance(1)
        await page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")  # asks again at once
        await expect(page.locator("#protections .grave")).to_contain_text("the grid has failed")


@pytest.mark.slow
async def test_commands_need_the_token_and_a_lost_daemon_is_announced(browser, served, home):
    async with served(home) as rig, contextlib.AsyncExitStack() as server:
        await rig.dispatched()
        house, address = rig.devices["house"], f"127.0.0.1:{free_port()}"
        url = await server.enter_async_context(serve(rig.daemon, address, rig.token))
        allowed = "status of 401|ERR_CONNECTION|ERR_EMPTY_RESPONSE|Failed to fetch"
        async with opened(browser, f"{url}/#token=stale-token-of-another-run", allowed) as page:
            dialog = page.get_by_role("dialog")
            await page.get_by_role("button", name="Pause").click()
            assert page.url == f"{url}/"
            await dialog.get_by_role("button", name="Pause").click()
            await expect(dialog).to_contain_text("Refused: the token is missing or wrong")
            assert not rig.daemon.status().commands.paused
            await dialog.get_by_label("Operator token").fill(rig.token)
            await page.keyboard.press("Enter")
            await expect(page.locator("#now-word")).to_have_text("Paused")
            await until(lambda: house.last.battery_kw == 0)

            await page.get_by_role("button", name="Resume").click()
            await dialog.get_by_role("button", name="Resume").click()
            await until(lambda: house.last.battery_kw > 0)

            await page.locator("#open-override").click()
            await dialog.locator("[name=direction]").select_option(label="Discharge")
            await dialog.get_by_label("Power, up to 5 kW").fill("1.5")
            await dialog.get_by_role("button", name="Override").click()
            await expect(page.locator(".why")).to_have_text("Held by the operator until 01:30.")
            await until(lambda: house.last.battery_kw == -1.5)

            await server.aclose()
            await expect(page.locator("#lost")).to_contain_text("No answer from the daemon")
            await expect(page.locator("#health-word")).to_have_text("Unknown")
            await server.enter_async_context(serve(rig.daemon, address, rig.token))
            await expect(page.locator("#health-word")).to_have_text("Healthy")
            await expect(page.locator("#lost")).to_be_hidden()


async def test_the_feeder_is_coloured_by_voltage_and_links_point_where_power_goes(browser, served, feeder34):
    async with served(feeder34, time=feeder34.start.replace(hour=10)) as rig:
        for device in rig.devices.values():
            device.values["soc"] = 0.8
        await rig.dispatched()
        for name in ("mg1", "mg2"):
            rig.devices[name].values["links"] = {"mg1-mg2": -12.5}
        await rig.advance()
        async with opened(browser, rig.url) as page:
            backward = page.locator('.link[data-flow="backward"] title')
            await expect(backward).to_have_text("mg2 to mg1: 12.5 kW")
            assert await page.locator(".bus").count() == 34
            source, far_end = (page.locator(".bus", has_text=f"Bus {bus}:") for bus in (1, 27))
            assert re.search(r"\) 0%", await source.get_attribute("style"))
            assert re.search(r"--volt-low\) ([7-9]|10)0%", await far_end.get_attribute("style"))
            await expect(page.locator('[data-line="renewable_kw"] .band')).to_have_attribute(
                "d", re.compile("M")
            )


async def test_an_agent_shows_its_own_microgrid_and_only_the_links_to_others(browser, served, feeder34):
    own = replace(feeder34, feeder=None)
    async with served(own, time=own.start, shadow=True) as rig:
        for name, links in (("mg1", {"mg1-mg2": 5}), ("mg2", {"mg1-mg2": 5, "mg2-mg3": 2})):
            rig.devices[name].values |= {"soc": 0.8, "links": links}
        await rig.dispatched()
        status = rig.daemon.status()
        rig.daemon.status = lambda: replace(status, devices={"mg2": status.devices["mg2"]})
        async with opened(browser, rig.url) as page:
            await expect(page.locator("#microgrids .name")).to_have_text(["mg2"])
            await expect(page.locator(".links")).to_have_text("5.0 kW from mg1 · 2.0 kW to mg3")
            await expect(page.locator(".linked .amount")).to_have_text("3.0 kW")


@pytest.mark.slow
async def test_110_microgrids_can_be_found_and_the_silent_one_comes_first(browser, served):
    site = load_site(case_path("feeder1171"))
    async with served(site, time=site.start, shadow=True) as rig:
        names = list(site.index)
        for device in rig.devices.values():
            device.values["soc"] = 0.8
        rig.devices[names[70]].silent = True
        await rig.dispatched()
        async with opened(browser, rig.url, viewport=PHONE) as page:
            await expect(page.locator("#checks")).to_contain_text("Devices 109 of 110")
            rows = page.locator("#microgrids li")
            assert (await rows.nth(70).bounding_box())["y"] < (await rows.first.bounding_box())["y"]
            places = await page.locator(".bus circle").evaluate_all(
                "dots => dots.map(dot => `${dot.getAttribute('cx')} ${dot.getAttribute('cy')}`)"
            )
            assert len(set(places)) == 1171
            await page.get_by_label("Find a microgrid").fill(names[-1].upper())
            await page.locator("#microgrids button:visible").click()
            await expect(page.locator("#subject")).to_have_value(names[-1])
            await expect(page.locator("figcaption").first.get_by_text("Local")).to_be_visible()
            await page.get_by_label("Zoom in").click()
            assert await page.evaluate(OVERFLOW) == 0


async def test_three_phases_on_a_phone(browser, served, tmp_path):
    async with served(lopsided(tmp_path / "site")) as rig, opened(browser, rig.url, viewport=PHONE) as page:
        await running_lopsided(rig)
        await expect(page.locator("#voltage-range")).to_contain_text("Worst is phase b: 0.977 pu at bus 1")
        await expect(page.locator("#phases .worst")).to_contain_text("0.977 at 1")
        lines = ["Envelope", "kvar absorbed", "Phase b: 3.0 kW · 13.5 A · 0.970 pu"]
        await expect(page.locator(".meter p")).to_contain_text(lines)
        colour = await page.locator(".bus").first.get_attribute("style")
        await page.get_by_role("button", name="Phase a").click()
        await expect(page.locator(".bus").first).not_to_have_attribute("style", colour)
        assert await page.evaluate(OVERFLOW) == 0


async def test_a_street_of_906_buses_is_drawn_by_its_loads_and_forks(browser, served):
    site = load_site(case_path("lv-street"))
    async with served(site, time=site.start) as rig, opened(browser, rig.url) as page:
        await expect(page.locator(".microgrid")).to_have_count(55)
        assert 55 < await page.locator(".bus").count() <= 2 * 55 + 1


async def test_a_stale_limit_needs_attention_until_it_is_heard(browser, served, tmp_path):
    async with served(capped(tmp_path / "site")) as rig, opened(browser, rig.url, viewport=PHONE) as page:
        await rig.dispatched()
        await expect(page.locator("#problems")).to_contain_text("The limit cap is stale")
        await expect(page.locator(".meter .stale")).to_contain_text("Export limit 0.5 kW")
        await rig.connection.publish("dso/alive", "1")
        await rig.connection.publish("dso/cap", "3")
        await expect(page.locator(".meter")).to_contain_text("Export limit 3.0 kW")
        await expect(page.locator("#health-word")).to_have_text("Healthy")
