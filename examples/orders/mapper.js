// A customer's own code: from one line of their export to our shipment. It runs on the strict tier.

/** @type {(holds: unknown, problem: string) => void} */
function need(holds, problem) {
  if (!holds) throw new TypeError(problem);
}

/**
 * A long numeric id would lose digits as a number, so it keeps the text that it had.
 * @type {(key: string, value: unknown, context?: { source: string }) => unknown}
 */
const exactIds = (key, value, context) => (key === "id" && typeof value === "number" ? context?.source : value);

/** @param {string} line */
export default function map(line) {
  const order = JSON.parse(line, exactIds);
  need(typeof order?.id === "string", 'an order needs an "id"');
  need(/^[a-z]{2}$/i.test(`${order.country}`.trim()), '"country" must be a two-letter code');
  need(Array.isArray(order.items) && order.items.length > 0, '"items" must be a list that is not empty');

  let kg = 0;
  for (const [index, item] of order.items.entries()) {
    need(Number.isInteger(item?.qty) && item.qty > 0, `items[${index}].qty must be a whole number above 0`);
    need(typeof item.kg === "number" && item.kg >= 0, `items[${index}].kg must be a number, 0 or more`);
    kg += item.qty * item.kg;
  }
  return {
    order: order.id,
    to: order.customer,
    country: order.country.trim().toUpperCase(),
    kg: Number(kg.toFixed(3)),
  };
}
