"""The part of a feeder that carries the microgrids' power, and the curvature of its loss."""

import numpy as np

from controller.planning.network.tree import Tree
from controller.planning.program import Program
from gridmodel.arrays import Flags, Floats, Ints

MAX_TERMS = 4  # a longer sum gets a variable of its own, which keeps the program as sparse as the tree


class Trunk:
    """The paths from the substation to the microgrids, cut into sections at microgrids and forks.

    `shares` (P, N) says which meter draws at each of the P places in `bus_of`, and what fraction of its
    power. The places are in the meters' order. By default each meter has one.
    """

    def __init__(self, tree: Tree, bus_of: Ints, shares: Floats | None = None) -> None:
        count, parent = len(tree.parent), tree.parent.tolist()
        carried = tree.below(np.bincount(bus_of, minlength=count)).tolist()  # microgrids below each bus
        section, lateral = [-1] * count, list(range(count))
        foot: list[int] = []
        for bus in range(1, count):
            above = parent[bus]
            lateral[bus] = lateral[above] if above else bus
            section[bus] = section[above]
            if carried[bus] and (not above or carried[bus] != carried[above]):
                section[bus] = len(foot)
                foot.append(bus)
            elif carried[bus]:
                foot[section[bus]] = bus
        self.section_of: Ints = np.array(section)  # (B,) the section that a bus hangs from, or -1
        self.foot: Ints = np.array(foot, dtype=np.int64)  # each section's lowest bus
        self.lateral: Ints = np.array(lateral)  # (B,) laterals meet only at the substation's fixed voltage
        on_trunk = (np.array(carried) > 0) & (self.section_of >= 0)
        resistance = tree.impedance.real[:, 0]
        self.resistance = np.bincount(self.section_of[on_trunk], resistance[on_trunk], len(foot))
        self.pu_per_kw: float = float(tree.above(resistance)[bus_of].max(initial=0.0))  # at the far end
        below = (bus_of >= self.foot[:, None]) & (bus_of < tree.end[self.foot, None])
        self.carries: Flags | Floats = below if shares is None else below @ shares  # (J, N)
        self._meter = np.arange(len(bus_of)) if shares is None else shares.argmax(axis=1)
        self._share = np.ones(len(bus_of)) if shares is None else shares.max(axis=1)
        impedance = np.abs(tree.above(tree.impedance))[bus_of, 0]
        self.path_impedance = np.bincount(self._meter, impedance * self._share**2)  # (N,)
        self.lateral_of: Ints = self.lateral[bus_of[np.unique(self._meter, return_index=True)[1]]]  # (N,)
        self._lay_out_sums(parent, section, bus_of.tolist())

    def _lay_out_sums(self, parent: list[int], section: list[int], bus_of: list[int]) -> None:
        """Write each section's flow as a short sum of terms: microgrids first, then longer sums."""
        terms: list[list[int]] = [[] for _ in self.foot]
        for n, bus in enumerate(bus_of):
            if section[bus] >= 0:
                terms[section[bus]].append(n)
        head = {j: bus for bus, j in reversed(list(enumerate(section)))}
        parts: list[tuple[int, int]] = []  # (sum, term)
        products: list[tuple[int, int, int]] = []  # (section, term, term)
        summed: list[int] = []
        for j in reversed(range(len(terms))):
            if len(terms[j]) > MAX_TERMS:
                parts += [(len(summed), term) for term in terms[j]]
                terms[j] = [len(bus_of) + len(summed)]
                summed.append(j)
            products += [(j, a, b) for a in terms[j] for b in terms[j] if a <= b]
            if (above := section[parent[head[j]]]) >= 0:
                terms[above] += terms[j]
        self._sum_count = len(summed)
        self._parts = np.array(parts, dtype=np.int64).reshape(-1, 2).T
        self._products = np.array(products, dtype=np.int64).reshape(-1, 3).T

    def add_curvature(self, program: Program, grid: Ints, weights: Floats, around_kw: Floats) -> None:
        """Add, for each section and slot, weight / 2 x (the change in its flow from `around_kw`)^2."""
        terms, scale = grid[self._meter], np.append(self._share, np.ones(self._sum_count))[:, None]
        if self._sum_count:
            sums = program.variables((self._sum_count, grid.shape[1]), -np.inf, np.inf)
            terms = np.vstack([terms, sums])
            rows = program.equal.add(np.zeros(sums.shape))
            program.equal.enter(rows, sums, -1.0)
            program.equal.enter(rows[self._parts[0]], terms[self._parts[1]], scale[self._parts[1]])
        section, first, second = self._products
        program.curvature.enter(terms[first], terms[second], weights[section] * scale[first] * scale[second])
        program.cost[grid] -= self.carries.T @ (weights * (self.carries @ around_kw))
