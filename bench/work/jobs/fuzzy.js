// Finds the name that is the fewest edits away from a mistyped one.

/** @type {(from: string, to: string) => number} */
function edits(from, to) {
  let above = Array.from({ length: to.length + 1 }, (_, column) => column);
  for (let row = 1; row <= from.length; row++) {
    const costs = [row];
    for (let column = 1; column <= to.length; column++) {
      const replacing = above[column - 1] + (from[row - 1] === to[column - 1] ? 0 : 1);
      costs[column] = Math.min(replacing, above[column] + 1, costs[column - 1] + 1);
    }
    above = costs;
  }
  return above[to.length];
}

/** @param {{ wanted: string, names: string[] }} search */
export default ({ wanted, names }) =>
  names.map((name) => ({ name, edits: edits(wanted, name) })).sort((a, b) => a.edits - b.edits)[0];
