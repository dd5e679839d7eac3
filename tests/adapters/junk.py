"""Payloads for property tests: raw bytes, any JSON, and sound messages with some fields spoilt."""

import json

from hypothesis import strategies as st

SCALARS = st.sampled_from([None, True, "", "unavailable", "nan", "1e999", -2147483647, 10**400, "\ud800"])
SCALARS |= (
    st.floats() | st.integers() | st.text(max_size=8) | st.datetimes().map(lambda t: f"{t.isoformat()}-23:59")
)


def payloads_with(keys, sound=None):
    names = st.sampled_from(keys)
    values = st.recursive(
        SCALARS,
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner, max_size=3),
        max_leaves=4,
    )
    spoilt = st.dictionaries(names, values, max_size=3).map(lambda changes: (sound or {}) | changes)
    return st.binary(max_size=20) | st.one_of(values, spoilt, spoilt).map(
        lambda document: json.dumps(document).encode()
    )
