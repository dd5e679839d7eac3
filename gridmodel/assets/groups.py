"""A site's assets as arrays: a group of rows for each kind, with the microgrid that owns each row."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gridmodel.arrays import Floats, Ints
from gridmodel.assets.base import Asset

BALANCING = ("battery", "renewable")


@dataclass(frozen=True, eq=False)
class Group:
    """The K assets of one kind."""

    kind: str
    members: tuple[Asset | None, ...]
    owner: Ints  # (K,)
    rows: slice  # among all of the site's assets

    def __iter__(self) -> Iterator[tuple[int, int, Asset]]:
        """Each asset that exists, with its row in the group and its owner's."""
        return ((k, int(self.owner[k]), asset) for k, asset in enumerate(self.members) if asset)

    def column(self, key: str, absent: float = 0.0) -> Floats:
        return np.array([getattr(asset, key, absent) for asset in self.members], dtype=float)

    def rated_kw(self) -> Floats:
        """(2, K): the lowest and highest power."""
        return np.array([asset.rated_kw if asset else (0, 0) for asset in self.members], dtype=float).T


class Rows(dict[str, slice]):
    """Where each kind stands among the A rows of a step."""

    def __init__(self, groups: Iterable[Group], microgrids: int) -> None:
        self._microgrids, self._owners = microgrids, {}
        for group in groups:
            self[group.kind], self._owners[group.kind] = group.rows, group.owner

    def at_meters(self, kind: str, values: Floats) -> Floats:
        """(N, ...): the sum of one kind's (K, ...) behind each meter."""
        if kind in BALANCING and len(values) == self._microgrids:
            return values
        total = np.zeros((self._microgrids, *values.shape[1:]))
        np.add.at(total, self._owners[kind], values)
        return total


class Assets(dict[str, Group]):
    """A rows in all, by kind.

    Row n of a balancing kind is microgrid n's first, or one of no size. Any further ones come after those.
    """

    def __init__(self, by_microgrid: Sequence[Sequence[Asset]]) -> None:
        self.microgrids = len(by_microgrid)
        found: dict[str, list[tuple[int, Asset | None]]] = {
            kind: [(n, None) for n in range(self.microgrids)] for kind in BALANCING
        }
        for n, assets in enumerate(by_microgrid):
            for asset in assets:
                if asset.balancing and found[asset.kind][n][1] is None:
                    found[asset.kind][n] = n, asset
                else:
                    found.setdefault(asset.kind, []).append((n, asset))
        first = 0
        for kind in (*BALANCING, *sorted(found.keys() - BALANCING)):
            owner, members = np.array([n for n, _ in found[kind]]), tuple(asset for _, asset in found[kind])
            self[kind] = Group(kind, members, owner, slice(first, first := first + len(owner)))
        self.rows = Rows(self.values(), self.microgrids)
        self.owner: Ints = np.concatenate([group.owner for group in self.values()])  # (A,)
        self.scheduled = tuple(group for kind, group in self.items() if kind not in BALANCING)
        self._consumes = np.array(
            [bool(a and not a.balancing and a.rated_kw[0] >= 0) for g in self.values() for a in g.members]
        )

    def consumed_kw(self, asset_kw: Floats) -> Floats:
        """(N, ...): what the assets that only draw, such as cars and heaters, take at each meter."""
        return self.at_meters((asset_kw.T * self._consumes).T)

    def at_meters(self, asset_kw: Floats) -> Floats:
        """(N, ...): the sum of (A, ...) behind each microgrid's meter."""
        first, *others = (self.rows.at_meters(kind, asset_kw[rows]) for kind, rows in self.rows.items())
        return sum(others, first)
