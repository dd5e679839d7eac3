"""The inputs of one step of model predictive control (MPC). Rows follow the site file's order."""

from gridmodel.mpc.forecast import Forecast, Sigmas, asset_inputs
from gridmodel.mpc.snapshot import SlotMeans, Snapshot
from gridmodel.mpc.state import AssetState, State

__all__ = ["AssetState", "Forecast", "Sigmas", "SlotMeans", "Snapshot", "State", "asset_inputs"]
