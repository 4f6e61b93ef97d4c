// Evaluates a customer's query.

import jsonata from "jsonata";

const query = jsonata(`{"pence": $sum(rows.(count * pence)), "imported": rows[supplier.country = "FR"].code}`);

/** @param {unknown} invoice */
export default (invoice) => query.evaluate(invoice);
