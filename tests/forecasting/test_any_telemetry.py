import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from forecasting.forecasters import METHODS, make_forecaster
from tests.forecasting.listening import hour, house, look, teach

powers = st.sampled_from([0.0, np.nan, -0.02]) | st.floats(0, 10)
spells = st.tuples(
    st.sampled_from([0, 1, 7, 30, 2000]), st.sampled_from([1, 5, 60]), powers, powers, st.booleans()
)


@pytest.mark.filterwarnings("error")
@given(
    method=st.sampled_from(METHODS),
    latitude=st.sampled_from([None, 0, 52, 80]),
    spells=st.lists(spells, max_size=5),
)
def test_outages_and_curtailment_leave_every_forecast_finite_and_in_scale(
    tmp_path_factory, method, latitude, spells
):
    tables = {} if latitude is None else {"location": {"latitude": latitude, "longitude": 0}}
    site = house(tmp_path_factory.mktemp("site"), tables=tables)
    forecaster, now = make_forecaster(site, method), 0
    for silence, length, load_kw, renewable_kw, curtailed in spells:
        teach(forecaster, now + silence, np.full(length, load_kw), renewable_kw, curtailed)
        now += silence + length
        reading = {
            key: kw for key, kw in {"load_kw": load_kw, "renewable_kw": renewable_kw}.items() if kw == kw
        }
        forecast = look(site, forecaster, hour(now), 48, curtailed, **reading)
        assert (np.abs(forecast.load_kw) <= 30).all()
        assert ((forecast.renewable_kw >= 0) & (forecast.renewable_kw <= 150)).all()
        assert all(((sigma >= 0) & (sigma < 300)).all() for sigma in vars(forecast.sigmas).values())
