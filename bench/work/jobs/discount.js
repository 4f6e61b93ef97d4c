// A pricing rule: of each supplier's rows on offer, the two cheapest are free.

/** @param {import("../inputs.js").Invoice} invoice */
export default function discount({ rows }) {
  /** @type {Map<string, import("../inputs.js").Row[]>} */
  const bySupplier = new Map();
  for (const row of rows.filter(({ labels }) => labels.includes("offer"))) {
    bySupplier.set(row.supplier.name, [...(bySupplier.get(row.supplier.name) ?? []), row]);
  }
  return Array.from(bySupplier, ([supplier, offered]) => {
    const cheapest = offered.sort((a, b) => a.pence - b.pence).slice(0, 2);
    return { supplier, free: cheapest.map(({ id }) => id) };
  });
}
