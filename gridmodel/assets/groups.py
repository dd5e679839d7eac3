"""A site's assets as arrays: a group of rows for each kind, with the microgrid that owns each row."""

from collections.abc import Iterator, Sequence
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


class Assets(dict[str, Group]):
    """A rows in all, by kind. A balancing kind has a row for every microgrid, of no size if it has none."""

    def __init__(self, by_microgrid: Sequence[Sequence[Asset]]) -> None:
        self.microgrids = len(by_microgrid)
        found: dict[str, list[tuple[int, Asset | None]]] = {
            kind: [(n, None) for n in range(self.microgrids)] for kind in BALANCING
        }
        for n, assets in enumerate(by_microgrid):
            for asset in assets:
                if asset.balancing:
                    found[asset.kind][n] = n, asset
                else:
                    found.setdefault(asset.kind, []).append((n, asset))
        first = 0
        for kind in (*BALANCING, *sorted(found.keys() - BALANCING)):
            owner, members = np.array([n for n, _ in found[kind]]), tuple(asset for _, asset in found[kind])
            self[kind] = Group(kind, members, owner, slice(first, first := first + len(owner)))
        self.rows = {kind: group.rows for kind, group in self.items()}
        self.owner: Ints = np.concatenate([group.owner for group in self.values()])  # (A,)
        self.scheduled = tuple(group for kind, group in self.items() if kind not in BALANCING)

    def at_meters(self, asset_kw: Floats) -> Floats:
        """(N, ...): the sum of (A, ...) behind each microgrid's meter."""
        count = self.microgrids
        total_kw = asset_kw[:count] + asset_kw[count : 2 * count]  # far quicker than add.at
        if self.scheduled:
            np.add.at(total_kw, self.owner[2 * count :], asset_kw[2 * count :])
        return total_kw
