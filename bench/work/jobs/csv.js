// Sums a column of a spreadsheet by another.

import Papa from "papaparse";

/** @param {string} sheet */
export default function report(sheet) {
  /** @type {Record<string, number>} */
  const totals = {};
  for (const { depot, pence } of Papa.parse(sheet, { header: true, dynamicTyping: true }).data) {
    totals[depot] = (totals[depot] ?? 0) + pence;
  }
  return totals;
}
