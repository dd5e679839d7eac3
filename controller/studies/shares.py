"""Who gets the gain from cooperating, which the paper leaves open."""

from dataclasses import replace
from functools import partial

import numpy as np

from controller.planning.network.three_phase import SIDES
from controller.studies.optimum import NonParticipant, Optimum, optimum
from controller.studies.report import Chart, Column, Report, Table
from controller.studies.runs import Run, scheduled
from controller.studies.series import largest, over_time, slot_table
from controller.studies.span import Span
from controller.studies.variants import alone
from controller.studies.workers import Workers
from gridmodel.arrays import Flags, Floats
from gridmodel.costs import Flows, costs
from gridmodel.limits.fuse import fuse_kw
from gridmodel.mpc import State
from gridmodel.settings.equipment import LIMIT_KEYS, Microgrid
from simulator.limits import TOLERANCE

NETWORK = "(network)"  # no microgrid can have this name
NO_CONTRIBUTION = 1e-3  # of the gain: under this it is the solver's rounding
METHOD = (
    "Alone, a microgrid plans for its own meter with no link, and pays the tariff there, its wear and its "
    "battery loss. The network bears the rest: other loads, the feeder's and links' losses, and any "
    "difference between the meters and the site's bill.",
    "The gain is the cost of all alone less the cost of the joint plan. A microgrid's contribution is what "
    "the gain would lose if it kept to its own plan. Shares are in proportion to contributions, and equal if "
    "nobody is needed. Each microgrid pays its cost alone less its share, and the network pays as it would "
    "have. Transfers between the parties add up to zero.",
    "Plans made alone may break limits that the joint plan holds. What holding them costs is counted in "
    "both cases, to those whose limits they are: the network for the feeder's, a microgrid for its meter's.",
    "The local price is what one more kWh of load at a microgrid would add to the joint cost.",
    "The rule's limits: it assumes perfect foresight and truthful data, and counts no cost of building a "
    "link. It protects each party by itself, but a group might gain more by leaving together.",
)


def shares(span: Span, workers: Workers) -> Report:
    count = len(span.site.microgrids)
    apart, joint = scheduled(span, optimum(alone(span)).run.schedule_by_step), optimum(span)
    relaxed, liable = _relaxed_for(span, apart)
    relaxed_cost = min(apart.cost, (optimum(relaxed) if liable.any() else joint).run.cost)
    together = joint.run if liable.any() or joint.run.cost < apart.cost else apart
    gain, limits_cost = apart.cost - min(relaxed_cost, together.cost), max(together.cost - relaxed_cost, 0.0)

    jobs = [partial(_cost_without, relaxed, NonParticipant(n, apart.schedule_by_step)) for n in range(count)]
    without = workers.run("Plans", jobs, count**2 * span.slots // span.slots_a_day)
    contributions = (np.array(without) - relaxed_cost).clip(0, gain)
    contributions[contributions < NO_CONTRIBUTION * gain] = 0.0
    weights = contributions if contributions.any() else np.ones(count)
    share = np.append(gain * weights / weights.sum(), 0.0)

    limits = limits_cost * liable / max(liable.sum(), 1)
    by_itself, own = _own_costs(span, apart) + limits, _own_costs(span, together)
    statement = {
        "alone": by_itself,
        "limits": limits,
        "contribution": np.append(contributions, 0.0),
        "share": share,
        "own_cost": own,
        "transfer": by_itself - share - own,
        "pays": by_itself - share,
    }
    return _report(span, statement, replace(joint, run=together))


def _cost_without(span: Span, excluded: NonParticipant) -> float:
    return optimum(span, excluded).run.cost


def _relaxed_for(span: Span, run: Run) -> tuple[Span, Flags]:
    """The site with its limits relaxed to hold `run`, and the parties whose limits those were."""
    site, feeder = span.site, span.site.feeder
    truth, grid_kw = span.truth_by_step, run.grid_kw_by_step
    lowest_kw, *highest_kw = (
        State.initial(site).limits_ahead(site, truth).bounds_kw(truth.load_kw - truth.renewable_kw)
    )
    # (3, N, T) each, as in `LIMIT_KEYS`
    limits_kw, used_kw = (
        np.array([highest_kw[0], -lowest_kw, highest_kw[1]]),
        np.array([grid_kw, -grid_kw, grid_kw]),
    )
    broken = (used_kw - limits_kw).max(axis=2) > TOLERANCE["kW"]
    past = broken.any(axis=0)
    microgrids = tuple(
        _relaxed_meter(m, site.phase_voltage_v[n], limits_kw[:, n], used_kw[:, n], broken[:, n])
        if past[n]
        else m
        for n, m in enumerate(site.microgrids)
    )
    feeder_keys = {"v_min_pu", "v_max_pu", "max_amps", "max_unbalance_pu"}
    feeder_violated = bool(feeder and run.tally.worst.keys() & feeder_keys)
    if feeder and feeder_violated:
        band = {
            "v_min_pu": min(feeder.settings.v_min_pu, run.bus_lowest_pu[1:].min() - TOLERANCE["pu"]),
            "v_max_pu": max(feeder.settings.v_max_pu, run.bus_highest_pu[1:].max() + TOLERANCE["pu"]),
        }
        if limit_pu := feeder.settings.max_unbalance_pu:  # a plan keeps to a polygon inside its circle
            worst = run.tally.worst.get("max_unbalance_pu")
            band["max_unbalance_pu"] = (limit_pu + (worst.amount if worst else 0.0)) / np.cos(np.pi / SIDES)
        amps = np.maximum(feeder.max_amps, run.branch_amps + TOLERANCE["A"])
        feeder = replace(feeder, settings=feeder.settings.model_copy(update=band), max_amps=amps)
    return span.on(replace(site, microgrids=microgrids, feeder=feeder)), np.append(past, feeder_violated)


def _relaxed_meter(
    microgrid: Microgrid, volts: float, limits_kw: Floats, used_kw: Floats, broken: Flags
) -> Microgrid:
    """A varying limit that is broken becomes a fixed one, no lower than it ever was."""
    needed_kw = used_kw.max(axis=1) + TOLERANCE["kW"]  # a solver needs a little slack
    changes = {
        key: max(limits_kw[k].max(), needed_kw[k])
        for k, key in enumerate(LIMIT_KEYS)
        if broken[k] or (k < 2 and not isinstance(getattr(microgrid, key), str))
    }
    if microgrid.max_amps:
        changes["max_amps"] = microgrid.max_amps * max(needed_kw.max() / fuse_kw(microgrid, volts), 1.0)
    return microgrid.model_copy(update=changes)


def _own_costs(span: Span, run: Run) -> Floats:
    """(N + 1,): each microgrid's cost at its own meter, and last the rest of the site's."""
    site, truth, own = alone(span).site, span.truth_by_step, []
    batteries, zeros = site.batteries, np.zeros(len(truth.hours))
    for n, microgrid in enumerate(site.microgrids):
        grid_kw, battery_kw = run.grid_kw_by_step[[n]], run.schedule_by_step.battery_kw[[n]]
        efficiency = np.where(
            battery_kw[0] > 0, batteries.charge_efficiency[n], 1 / batteries.discharge_efficiency[n]
        )
        flows = Flows(grid_kw, battery_kw, grid_kw[0], zeros, battery_kw[0] * (1 - efficiency), zeros)
        one = replace(site, microgrids=(microgrid,), links=())
        own.append(costs(one, truth, flows, np.zeros(one.peak_count)).total + run.settlement[n])
    return np.append(own, run.cost - sum(own))


def _report(span: Span, statement: dict[str, Floats], joint: Optimum) -> Report:
    site, names, currency = span.site, list(span.site.index), span.site.currency
    gain, limits_cost = float(statement["share"].sum()), float(statement["limits"].sum())
    headings = {
        "alone": f"Alone, {currency}",
        "contribution": "Contributes",
        "share": "Share",
        "own_cost": "Own cost together",
        "transfer": "Transfer (> 0 pays)",
        "pays": "Pays in all",
    }
    columns = [Column("party", "Party"), *(Column(key, headings.get(key, ""), "z,.2f") for key in statement)]
    parties = [*names, NETWORK]
    rows = list(zip(parties, *(values.tolist() for values in statement.values()), strict=True))
    prices = joint.local_price
    price_columns = [
        Column("microgrid", "Microgrid"),
        *(Column(key, f"{key.title()}, {currency}/kWh", "z.4f") for key in ("lowest", "mean", "highest")),
    ]
    price_rows = [
        (name, *map(float, (p.min(), p.mean(), p.max()))) for name, p in zip(names, prices, strict=True)
    ]
    lines, suffix = largest(names, prices - site.weights.purchase * span.truth.import_price)
    price_lines = {name: prices[site.index[name]] for name in lines}
    warnings = ["The site has one microgrid, which can cooperate only with its feeder."] * (len(names) == 1)
    if limits_cost >= 0.005:
        warnings.append(
            f"Plans made alone break limits. Holding them costs {limits_cost:,.2f} {currency}, which is "
            "part of the cost alone of those whose limits they are."
        )
    bars = {key: statement[key][:-1] for key in ("share", "contribution")}
    return Report(
        name="shares",
        title=f"Shares of the gain on {site.name}",
        span=span,
        headlines={
            "All alone": f"{statement['alone'].sum():z,.2f} {currency}",
            "Together": f"{joint.run.cost:z,.2f} {currency}",
            "Gain": f"{gain:z,.2f} {currency}",
        },
        tables=[
            Table("statements", "Each party's statement", columns, rows),
            Table("local_prices", "Local prices", price_columns, price_rows),
        ],
        charts=[
            Chart("Shares", names, bars, currency, kind="bar"),
            Chart("Transfers (> 0 pays)", parties, {"transfer": statement["transfer"]}, currency, kind="bar"),
            over_time(span, f"Local price{suffix}", price_lines, f"{currency}/kWh"),
            over_time(span, f"Local price less the tariff{suffix}", lines, f"{currency}/kWh"),
        ],
        warnings=warnings,
        method=METHOD,
        figures={
            "alone": float(statement["alone"].sum()),
            "together": joint.run.cost,
            "gain": gain,
            "limits_cost": limits_cost,
        },
        series=[
            slot_table(span, joint.run, {f"{name}_local_price": prices[n] for name, n in site.index.items()})
        ],
    )
