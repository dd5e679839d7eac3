// Lays a radial feeder out as a one-line diagram: the longest path runs straight, and laterals stack beside it.

// `parents` lists each bus's parent, which comes before it; -1 for the substation.
// Returns each bus's column and row, with the top row at zero.
export function layOut(parents) {
  const children = parents.map(() => []);
  const columns = parents.map(() => 0);
  const beyond = parents.map(() => 0); // buses on the longest path outward
  parents.forEach((parent, bus) => {
    if (parent < 0) return;
    children[parent].push(bus);
    columns[bus] = columns[parent] + 1;
  });
  for (let bus = parents.length - 1; bus > 0; bus--) {
    beyond[parents[bus]] = Math.max(beyond[parents[bus]], beyond[bus] + 1);
  }
  for (const list of children) list.sort((a, b) => beyond[b] - beyond[a]);

  const rows = parents.map(() => 0);
  const reach = { 1: [], "-1": [] }; // the outermost row in use at each column, below and above

  function clearRow(first, side) {
    const span = reach[side].slice(columns[first] - 1, columns[first] + beyond[first] + 1);
    return 1 + span.reduce((most, row) => Math.max(most, row), 0);
  }

  // Far laterals are placed first, so that a nearer one passes outside them and no lines cross.
  function place(first, row, side) {
    const path = [];
    for (let bus = first; bus !== undefined; bus = children[bus][0]) path.push(bus);
    for (const bus of path) rows[bus] = row * side;
    if (side) for (const bus of [parents[first], ...path]) reach[side][columns[bus]] = row;
    for (const bus of path.reverse()) {
      for (const lateral of children[bus].slice(1)) {
        const chosen = side || (clearRow(lateral, 1) <= clearRow(lateral, -1) ? 1 : -1);
        place(lateral, clearRow(lateral, chosen), chosen);
      }
    }
  }

  place(0, 0, 0);
  const top = rows.reduce((least, row) => Math.min(least, row));
  return { columns, rows: rows.map((row) => row - top) };
}

// The buses that shape a feeder: the substation, those in `drawing`, and the forks between them.
// Returns those with their `parents` among themselves, and for every bus the one that stands for it.
export function skeleton(parents, drawing) {
  const ways = parents.map(() => 0); // by which a current leaves each bus; a load counts twice
  for (const bus of [0, ...drawing]) ways[bus] = 2;
  for (let bus = parents.length - 1; bus > 0; bus--) if (ways[bus]) ways[parents[bus]] += 1;
  const [kept, standsFor] = [[], []];
  parents.forEach((parent, bus) => standsFor.push(ways[bus] > 1 ? kept.push(bus) - 1 : standsFor[parent]));
  return { kept, standsFor, parents: kept.map((bus) => standsFor[parents[bus]] ?? -1) };
}
