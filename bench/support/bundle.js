// About 200 KB of real libraries, which are loaded and stay reachable, around a call that does next to nothing.

import { format } from "date-fns";
import Decimal from "decimal.js";
import * as yaml from "js-yaml";
import { marked } from "marked";
import { z } from "zod";

export const libraries = { Decimal, format, marked, yaml, z };

/** @type {(input: unknown) => unknown} */
export default (input) => input;
