// Renders a page.

import { marked } from "marked";

/** @param {string} page */
export default (page) => marked.parse(page);
