"""History and weather in, forecasts out."""

from forecasting.series import forecast_load

__all__ = ["forecast_load"]
