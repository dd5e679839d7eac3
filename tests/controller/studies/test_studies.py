"""The five studies, on sites that can be done by hand and on random ones."""

from dataclasses import replace

import pytest

from controller.studies.convergence import convergence
from controller.studies.optimum import optimum
from controller.studies.shares import _relaxed_for, shares
from controller.studies.span import Span, choose_span
from controller.studies.topologies import topologies
from controller.studies.variants import alone
from controller.studies.voltage import voltage
from controller.studies.windows import windows
from controller.studies.workers import Workers
from gridmodel import InputError, load_site
from tests.random_sites import random_site
from tests.simulator.small_sites import LINK, house, laterals, on_feeder
from tests.sites import START, battery, write_site

SELLER, BUYER = {"name": "a", "load_kw": 0, "pv_kw": 10}, {"name": "b", "load_kw": 10}


def hour_of(folder, **tables):
    return Span(load_site(write_site(folder, **tables)), START, 1)


def by(rows, key):
    return {row[key]: row for row in rows}


def test_links_that_stand_in_for_each_other_are_worth_less_as_the_last(tmp_path):
    """One link brings 9 of b's 10 kW. Two bring it all, so the second saves 1 kWh at 0.30."""
    microgrids, links = [SELLER, BUYER, SELLER | {"name": "c"}], [LINK, LINK | {"from": "c"}]
    found = topologies(hour_of(tmp_path, microgrid=microgrids, link=links), Workers()).to_dict()
    cases = by(found["cases"], "links")
    assert {name: case["cost"] for name, case in cases.items()} == pytest.approx(
        {"none": 3.0, "a-b": 0.3, "c-b": 0.3, "all": 0.0}, abs=1e-3
    )
    assert cases["a-b"]["link_loss_kwh"] == pytest.approx(1.0, abs=1e-3)
    for link in found["links"]:
        assert (link["worth_first"], link["worth_last"]) == pytest.approx((2.7, 0.3), abs=1e-3)


def test_many_links_are_not_tried_in_every_subset(tmp_path):
    microgrids = [SELLER, *(BUYER | {"name": f"b{k}"} for k in range(6))]
    links = [LINK | {"to": f"b{k}"} for k in range(6)]
    found = topologies(hour_of(tmp_path, microgrid=microgrids, link=links), Workers()).to_dict()
    assert len(found["cases"]) == 2 + 2 * 6


def test_a_site_that_lacks_what_a_study_needs_is_told_so(tmp_path):
    span = hour_of(tmp_path, microgrid=[BUYER])
    assert "no link" in topologies(span, Workers()).warnings[0]
    assert shares(span, Workers()).figures["gain"] == 0
    with pytest.raises(InputError, match=r"no \[feeder\]"):
        voltage(span, Workers())
    with pytest.raises(InputError, match="no microgrid has a battery"):
        windows(span, Workers())


def test_a_window_that_does_not_reach_the_expensive_hour_saves_nothing(tmp_path):
    microgrids = [{"name": "house", "load_kw": 5, "battery": battery(initial_soc=0, final_soc=0)}]
    site = load_site(
        write_site(tmp_path, {"p": [0.1, 0.5]}, tariff={"import_price": "p"}, microgrid=microgrids)
    )
    short, long = windows(choose_span(site, None, None), Workers(), [1, 2]).to_dict()["cells"][:2]
    assert (short["objective"], short["optimum"]) == pytest.approx((3, 1), abs=1e-4)
    assert (short["relative_error"], short["saving_kept"]) == pytest.approx((2, 0), abs=1e-4)
    assert long["saving_kept"] == pytest.approx(1, abs=1e-4)
    assert short["paper_relative_error"] is None


def test_the_papers_batteries_get_the_papers_cells(feeder34):
    cells = windows(Span(feeder34, feeder34.start, 2), Workers(), [3]).to_dict()["cells"]
    paper = {(cell["forecast"], cell["battery"]): cell["paper_relative_error"] for cell in cells}
    assert len(paper) == 8
    assert (paper["perfect", "200 kWh, 30 kW"], paper["noisy", "200 kWh, 30 kW"]) == (0.0023, 0.0051)
    assert paper["noisy", "100 kWh, 10 kW"] == 0.0022


def test_ignoring_the_feeder_breaks_the_voltage_limit(tmp_path):
    """60 kW behind 1 ohm gives (1 + sqrt(0.76)) / 2 pu. With no feeder, the lossy link would rest."""
    site = laterals(tmp_path, 60, 10, a={"battery": battery(max_charge_kw=0, max_discharge_kw=0)})
    site = replace(site, links=(site.links[0].model_copy(update={"resistance_ohm": 5.0}),))
    found = voltage(Span(site, START, 1), Workers()).to_dict()
    modelled, ignored, _ = found["cases"]
    assert (modelled["violations"], ignored["violations"]) == (0, 1)
    assert modelled["lowest_voltage_pu"] == pytest.approx(0.95, abs=1e-5)
    assert ignored["lowest_voltage_pu"] == pytest.approx((1 + 0.76**0.5) / 2, abs=1e-5)
    assert by(found["buses"], "bus")["a"]["ignored_flow_kva"] == pytest.approx(
        60 * 2 / (1 + 0.76**0.5), abs=0.01
    )


def test_seller_and_buyer_halve_the_gain_and_a_bystander_gets_none(tmp_path):
    span = hour_of(tmp_path, microgrid=[SELLER, BUYER, BUYER | {"name": "c"}], link=[LINK])
    found = shares(span, Workers()).to_dict()
    expected = {"a": (0, -1.35, -1.35), "b": (3, 1.35, 1.65), "c": (3, 0, 3), "(network)": (0, 0, 0)}
    for party, row in by(found["statements"], "party").items():
        assert (row["alone"], row["transfer"], row["pays"]) == pytest.approx(expected[party], abs=1e-3)
    prices = {row["microgrid"]: row["mean"] for row in found["local_prices"]}
    assert prices == pytest.approx({"a": 0.3 * (1 - 0.2), "b": 0.3, "c": 0.3}, abs=1e-3)  # less marginal loss


@pytest.mark.parametrize("limit", [{"max_amps": 10}, {"max_import_kw": "cap"}])
def test_a_fuse_or_a_varying_limit_that_is_broken_alone_counts_as_a_fixed_one_does(tmp_path, limit):
    def figures(folder, own):
        tables = {"microgrid": [SELLER | {"pv_kw": 1}, BUYER | own], "link": [LINK]}
        site = load_site(write_site(tmp_path / folder, {"cap": [6.9, 1]}, **tables))
        return shares(Span(site, START, 1), Workers()).figures

    fixed = figures("fixed", {"max_import_kw": 6.9})
    assert fixed["limits_cost"] > 0.01
    assert figures("other", limit) == pytest.approx(fixed, abs=1e-3)


def test_a_limit_that_is_lower_on_another_day_is_not_broken(tmp_path):
    tables = {"microgrid": [SELLER, BUYER | {"max_import_kw": "cap"}], "link": [LINK]}
    span = Span(load_site(write_site(tmp_path, {"cap": [20, 1]}, **tables)), START, 1)
    assert not _relaxed_for(span, optimum(alone(span)).run)[1].any()


def test_a_microgrid_that_curtails_for_the_feeder_is_made_whole(tmp_path):
    """52.5 kW behind 1 ohm reaches 1.05 pu. Alone it would sell all 80 kW."""
    tariff = {"import_price": 0.3, "export_price": 0.1, "metered_at": "microgrid"}
    site = on_feeder(tmp_path, [("sub", "a", 1, 0)], [SELLER | {"bus": "a", "pv_kw": 80}], tariff=tariff)
    found = shares(Span(site, START, 1), Workers()).to_dict()
    seller, network = found["statements"]
    assert (seller["own_cost"], seller["pays"]) == pytest.approx((-5.25, -8), abs=1e-3)
    assert (network["transfer"], found["limits_cost"]) == pytest.approx((2.75, 2.75), abs=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_shares_add_up_and_nobody_pays_more_than_alone(tmp_path, seed):
    found = shares(choose_span(random_site(tmp_path, seed, harsh=seed % 2), None, None), Workers()).to_dict()
    rows, exact = found["statements"], {"abs": 1e-9 * (1 + abs(found["alone"]))}
    assert sum(row["share"] for row in rows) == pytest.approx(found["alone"] - found["together"], **exact)
    assert sum(row["transfer"] for row in rows) == pytest.approx(0, **exact)
    assert all(row["own_cost"] + row["transfer"] <= row["alone"] + exact["abs"] for row in rows)


def test_shares_charge_each_microgrid_for_each_demand_window(tmp_path):
    tariff = {
        "import_price": 0.3,
        "demand_charge_per_kw": 10,
        "demand": [{"price_per_kw": 5, "end": "06:00"}],
    }
    microgrids = [{"name": "a", "load_kw": 1}, {"name": "b", "load_kw": 2}]
    found = shares(hour_of(tmp_path, microgrid=microgrids, tariff=tariff), Workers()).to_dict()
    assert [row["alone"] for row in found["statements"]] == pytest.approx([15.3, 30.6, 0], abs=1e-3)


def test_the_parties_converge_on_the_central_plan(tmp_path):
    big = {"resistance_ohm": 0.1, "max_kw": 2000}
    microgrids = [SELLER | {"pv_kw": 1000}, BUYER | {"load_kw": 1000}]
    report = convergence(hour_of(tmp_path, microgrid=microgrids, link=[LINK | big]), Workers())
    found = report.to_dict()
    assert found["optimum"] == pytest.approx(100 * 0.3, abs=1e-3)
    assert [case["rho"] for case in found["cases"]] == [0.2, 0.5, 1, 2, None]
    assert all(case["saving_kept"] == pytest.approx(1, abs=0.01) for case in found["cases"])
    residuals = [row[2] for row in report.series[0].rows if row[0] == "rho 1"]
    assert residuals[-2] < 0.01 * max(residuals)


def test_one_house_has_nobody_to_converge_with(tmp_path):
    found = convergence(Span(house(tmp_path), START, 2), Workers()).to_dict()
    assert [case["objective"] for case in found["cases"]] == pytest.approx([0.6] * 5, abs=1e-3)
