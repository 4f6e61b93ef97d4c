// Validates a payload.

import { z } from "zod";

const Row = z.object({
  code: z.string().regex(/^BK-\d+$/),
  count: z.number().int().positive(),
  labels: z.array(z.string()),
});
const Invoice = z.object({
  number: z.string(),
  issued: z.iso.datetime(),
  buyer: z.object({ email: z.email() }),
  rows: z.array(Row),
});

/** @param {unknown} payload */
export default (payload) => Invoice.parse(payload).rows.length;
