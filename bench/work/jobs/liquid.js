// Fills in a customer's template.

import { Liquid } from "liquidjs";

const liquid = new Liquid();
const letter = liquid.parse(`Invoice {{ number | upcase }}{% for row in rows %}
{{ row.count }} x {{ row.name | escape }}{% if row.pence > 500 %} (bulky){% endif %}{% endfor %}`);

/** @param {object} invoice */
export default (invoice) => liquid.renderSync(letter, invoice);
