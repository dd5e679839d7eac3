"""How far to keep from the feeder's limits, given the spread of the forecast."""

import numpy as np

from controller.planning.network.powerflow import Tree
from controller.planning.problem import Problem
from gridmodel.arrays import Floats


def feeder_margins(problem: Problem, tree: Tree) -> tuple[Floats, Floats] | None:
    """Margins on voltage (pu) and current (A), (B, T) each. None when none is asked for.

    Each shape and each microgrid errs on its own, and moves the feeder as the lossless model says.
    """
    site, sigmas = problem.site, problem.forecast.sigmas
    if not (site.feeder and sigmas and problem.margin_sigmas):
        return None
    feeder, shapes, count = site.feeder, len(site.feeder.shapes), len(site.microgrids)
    drawn = np.zeros((len(feeder.buses), shapes + 2 * count), dtype=complex)  # for one unit of each error
    drawn[np.arange(len(drawn)), feeder.shape_of] = feeder.p_kw + 1j * feeder.q_kvar
    drawn[site.bus_of, shapes + np.arange(count)] = [1 + 1j * m.kvar_per_kw for m in site.microgrids]
    drawn[site.bus_of, shapes + count + np.arange(count)] = 1
    variance = np.vstack([sigmas.shapes, sigmas.load_kw, sigmas.renewable_kw]) ** 2
    # Errors bite at the lowest voltage, where the same power needs more current.
    scale = problem.margin_sigmas / min(max(feeder.settings.v_min_pu, 0.9), 1.0)
    voltage_pu = np.sqrt(tree.drop(drawn.conj()).real ** 2 @ variance)
    amps = np.sqrt(np.abs(tree.below(drawn)) ** 2 @ variance) * tree.amps_per_unit
    return scale * voltage_pu, scale * amps
