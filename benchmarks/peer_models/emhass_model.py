"""EMHASS's optimiser alone, in W, one plan for each day. Runs in the peer's own environment.

Prices and forecasts are passed in, so neither Home Assistant nor a weather service is asked.
"""

import asyncio
import json
import logging
import sys
import time
from pathlib import Path

import emhass
import numpy as np
import pandas as pd
from emhass import utils
from emhass.optimization import Optimization


def flexible_loads(case):
    """The car, the dishwasher and the tank as three deferrable loads.

    Its tank steps as T' = T + a x power - b x (T - outdoor). These a and b make that the exact step.
    """
    if not (own := case.get("flexible")):
        return {"number_of_deferrable_loads": 0}
    car, load, tank = own["ev"], own["deferrable"], own["thermal"]
    lost, window = lost_in_a_slot(case), case["window"]
    # It has no temperature after the last slot, so it begins that one warm enough to end at final_c.
    last_c = tank["ambient_c"] + (tank["final_c"] - tank["ambient_c"]) / (1 - lost)
    thermal = {
        "heating_rate": tank["cop"] * tank["max_kw"] * lost / tank["loss_kw_per_kelvin"] / case["hours"],
        "cooling_constant": lost / case["hours"],
        "start_temperature": tank["final_c"],
        "min_temperatures": [tank["min_c"]] * (window - 1) + [last_c],
        "max_temperatures": [tank["max_c"]] * window,
    }
    return {
        "number_of_deferrable_loads": 3,
        "nominal_power_of_deferrable_loads": [1000 * car["max_kw"], 1000 * load["kw"], 1000 * tank["max_kw"]],
        "minimum_power_of_deferrable_loads": [1000 * car["min_kw"], 0, 0],
        "treat_deferrable_load_as_semi_cont": [False, True, False],
        "set_deferrable_load_single_constant": [False, True, False],
        "def_load_config": [{}, {}, {"thermal_config": thermal}],
    }


def lost_in_a_slot(case):
    tank = case["flexible"]["thermal"]
    return -np.expm1(-case["hours"] * tank["loss_kw_per_kelvin"] / tank["kwh_per_kelvin"])


async def optimiser(case, folder):
    (house,), root, logger = case["microgrids"], Path(emhass.__file__).parent, logging.getLogger("emhass")
    battery = house["battery"]
    paths = {"root_path": root, "data_path": folder, "associations_path": root / "data" / "associations.csv"}
    config = json.loads((root / "data" / "config_defaults.json").read_text()) | {
        "optimization_time_step": round(60 * case["hours"]),
        **flexible_loads(case),
        **case.get("settings", {}),
        "set_use_pv": True,
        "set_use_battery": True,
        "set_nodischarge_to_grid": False,
        "compute_curtailment": True,
        "maximum_power_from_grid": 1000 * house["max_import_kw"],
        "maximum_power_to_grid": 1000 * (house["max_export_kw"] or house["max_import_kw"]),
        "battery_nominal_energy_capacity": 1000 * battery["capacity_kwh"],
        "battery_charge_power_max": 1000 * battery["max_charge_kw"],
        "battery_discharge_power_max": 1000 * battery["max_discharge_kw"],
        "battery_charge_efficiency": battery["charge_efficiency"],
        "battery_discharge_efficiency": battery["discharge_efficiency"],
        "battery_minimum_state_of_charge": battery["min_soc"],
        "battery_maximum_state_of_charge": battery["max_soc"],
        "weight_battery_discharge": battery["wear_cost_per_kwh"],
    }
    params = await utils.build_params(paths, {"time_zone": "UTC"}, config, logger)
    tables = utils.get_yaml_parse(params, logger)
    return Optimization(*tables, "buy", "sell", "profit", paths, logger, num_timesteps=case["window"])


def solve(case, planner):
    (house,), window = case["microgrids"], case["window"]
    times = pd.date_range(case["start"], periods=case["slots"], freq=pd.Timedelta(hours=case["hours"]))
    data = pd.DataFrame({"buy": case["import_price"], "sell": case["export_price"]}, times)
    data["pv"], data["load"] = 1000 * np.array([house["renewable_kw"], house["load_kw"]])
    if own := case.get("flexible"):  # a draw cools the tank as colder air would
        tank = own["thermal"]
        air_c = tank["ambient_c"] - np.array(own["draw_kw"]) / tank["loss_kw_per_kelvin"]
        data["outdoor_temperature_forecast"] = air_c
    soc, plans = house["battery"]["initial_soc"], []
    for first in range(0, case["slots"], window):
        day = data.iloc[first : first + window]
        columns = (day[key].to_numpy() for key in ("pv", "load", "buy", "sell"))
        needs = {}
        if own:
            keys = "def_total_hours", "def_start_timestep", "def_end_timestep"
            each = zip(*own["days"][first // window], (0, 0, 0), strict=True)
            needs = dict(zip(keys, map(list, each), strict=True))
            planner.update_thermal_params(planner.optim_conf, day, day["load"].to_numpy())
        plans.append(planner.perform_optimization(day, *columns, soc_init=soc, soc_final=soc, **needs))
    plan = pd.concat(plans)
    return {
        "battery_kw": [list(-plan["P_batt"] / 1000)],
        "curtail_kw": [list(plan["P_PV_curtailment"] / 1000)],
        "sent_kw": [],
        "flexible_kw": {
            kind: [list(plan[f"P_deferrable{k}"] / 1000)]
            for k, kind in enumerate(("ev", "deferrable", "thermal") if own else ())
        },
        "failures": sum(day["optim_status"].iloc[0] != "Optimal" for day in plans),
    }


if __name__ == "__main__":
    case, out = json.loads(Path(sys.argv[1]).read_text()), Path(sys.argv[2])
    planner = asyncio.run(optimiser(case, out.parent))
    began = time.process_time()
    out.write_text(json.dumps(solve(case, planner) | {"seconds": time.process_time() - began}))
