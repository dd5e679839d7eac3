import pytest

from gridmodel import InputError, load_site
from tests.sites import write_site

JSON = {"source": "json", "url": "https://example.org/p", "value": "v[]", "start": "t[]"}
ENTSOE = {"source": "entsoe", "zone": "NL", "token_env": "TOKEN"}
PANELS = {"peak_kw": 5, "tilt": 30, "azimuth": 180}


def load(folder, source):
    return load_site(write_site(folder, signal={"x": source}, location={"latitude": 0, "longitude": 0}))


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ({"source": "entso-e"}, "entsoe"),
        (ENTSOE | {"zone": "DELU"}, 'did you mean "DE-LU"'),
        (ENTSOE | {"token_file": "token"}, "not both"),
        ({"source": "entsoe", "zone": "NL"}, "needs a token"),
        ({"source": "octopus", "product": "../x", "region": "C"}, "not a product code"),
        ({"source": "mqtt", "topic": "meters/#"}, "must be one topic"),
        ({"source": "mqtt", "topic": "prices", "value": "today[]"}, "needs their times"),
        (JSON | {"url": "example.org/p"}, "must be an address"),
        (JSON | {"url": "https://example.org/?from={begin}"}, "is not a placeholder"),
        (JSON | {"url": "https://example.org/?key={token}"}, "go together"),
        (JSON | {"value": "v[*]"}, "not a field path"),
        (JSON | {"timezone": "Europe/Berln"}, 'did you mean "Europe/Berlin"'),
        (JSON | {"headers": {"Accept": "a\nb"}}, "one line"),
        ({"source": "open-meteo"}, "either panels"),
        ({"source": "open-meteo", "panels": PANELS | {"azimuth": -90}}, "azimuth"),
        ({"source": "open-meteo", "turbine": {"hub_height_m": 9, "power_curve": [[5, 1], [3, 0]]}}, "rising"),
    ],
)
def test_a_bad_source_is_refused_at_load(tmp_path, source, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, source)


@pytest.mark.parametrize(
    "source",
    [
        ENTSOE | {"token_env": "0a1b-secret"},
        ENTSOE | {"token": "0a1b-secret"},
        ENTSOE | {"base_url": "https://example.org/api?securityToken=0a1b-secret"},
        JSON | {"url": "https://me:0a1b-secret@example.org/p"},
    ],
)
def test_a_token_typed_into_the_site_file_is_refused_and_not_repeated(tmp_path, source):
    with pytest.raises(InputError) as refusal:
        load(tmp_path, source)
    assert "0a1b" not in str(refusal.value)
