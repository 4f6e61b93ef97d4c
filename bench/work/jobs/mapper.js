// Reshapes a webhook's payload for another system.

/** @param {import("../inputs.js").Invoice} invoice */
export default function mapper({ number, issued, buyer, rows }) {
  return {
    reference: number.toUpperCase(),
    date: new Date(issued).toISOString().slice(0, 10),
    contact: buyer.email.toLowerCase(),
    entries: rows.map(({ code, count, name, pence }) => ({
      code,
      text: `${count} x ${name}`,
      amount: ((count * pence) / 100).toFixed(2),
    })),
    pence: rows.reduce((total, row) => total + row.count * row.pence, 0),
  };
}
