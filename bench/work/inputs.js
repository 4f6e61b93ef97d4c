// What each job is called with.

/** @typedef {ReturnType<typeof invoice>} Invoice */
/** @typedef {Invoice["rows"][number]} Row */

/** @type {(count: number) => number[]} */
const upTo = (count) => [...Array(count).keys()];

/** @param {number} rows */
function invoice(rows) {
  return {
    number: "inv-2048",
    issued: "2026-09-14T08:30:00Z",
    currency: "GBP",
    buyer: { email: "Accounts@Harbour.example", plan: "trade" },
    rows: upTo(rows).map((n) => ({
      id: `row-${n}`,
      code: `BK-${(n * 41) % 97}`,
      name: `Atlas of region ${n}`,
      count: 1 + (n % 5),
      pence: 249 + n * 47,
      labels: n % 3 === 0 ? ["maps"] : ["books", "offer"],
      supplier: { name: `Supplier ${n % 7}`, country: n % 2 === 0 ? "GB" : "FR" },
    })),
  };
}

/** @type {(n: number) => string} */
const section = (n) =>
  `## Chapter ${n}\n\nA *short* note with a [source](https://harbour.example/${n}) and \`code\`.\n\n- first\n- **second**\n`;

export const inputs = {
  mapper: invoice(20),
  discount: invoice(200),
  zod: invoice(50),
  liquid: invoice(20),
  markdown: upTo(20).map(section).join("\n"),
  csv: ["code,depot,pence", ...upTo(500).map((n) => `BK-${n % 40},"Depot ${n % 5}, quay",${150 + n}`)].join("\n"),
  jsonata: invoice(20),
  fuzzy: { wanted: "Atlsa numbr 42", names: upTo(100).map((n) => `Atlas number ${n}`) },
};
