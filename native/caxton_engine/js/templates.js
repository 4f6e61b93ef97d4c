// Templates as data. `Caxton.Template` follows the same rules.

import { blankMessage } from "./message.js";

/** @typedef {import("./message.js").Message} Message */
/** @typedef {Record<string, any> | ((message: Message) => unknown)} Template */

const FIELDS = new Set(Object.keys(blankMessage()));
/** The platform stamps these, so an example's never match. */
const STAMPED = ["id", "timestamp"];

/** @type {(name: unknown) => string} */
const performative = (name) => `${name}`.toLowerCase().replaceAll("_", "-");

/**
 * An object matches one that has its keys, and perhaps more. All else must be equal.
 * @type {(pattern: any, value: any) => boolean}
 */
function contains(pattern, value) {
  if (typeof pattern !== "object" || pattern === null) return pattern === value;
  if (typeof value !== "object" || value === null || Array.isArray(pattern) !== Array.isArray(value)) return false;
  if (Array.isArray(pattern) && pattern.length !== value.length) return false;
  return Object.keys(pattern).every((key) => Object.hasOwn(value, key) && contains(pattern[key], value[key]));
}

/**
 * Throws for a mistake, even in a part that no message has reached.
 * @param {any} template
 */
export function check(template) {
  if (typeof template === "function") return;
  if (Object(template) !== template || Array.isArray(template)) {
    throw new TypeError("a template must be an object or a function");
  }
  for (const [key, wanted] of Object.entries(template)) {
    if (key === "all" || key === "any") {
      if (!Array.isArray(wanted)) throw new TypeError(`a template's "${key}" must be an array`);
      wanted.forEach(check);
    } else if (key === "not" || key === "like") check(wanted);
    else if (key !== "topic" && !FIELDS.has(key)) throw new TypeError(`a template has no field "${key}"`);
  }
}

/** @type {(key: string, wanted: any, message: Message) => boolean} */
function holds(key, wanted, message) {
  /** @type {(template: Template) => boolean} */
  const test = (template) => fits(template, message);
  if (key === "all") return wanted.every(test);
  if (key === "any") return wanted.some(test);
  if (key === "not") return !test(wanted);
  if (key === "like") {
    return test(
      Object.fromEntries(Object.entries(wanted).filter(([name, value]) => value !== null && !STAMPED.includes(name))),
    );
  }

  const value = key === "topic" ? message.params?.topic : message[key];
  if (typeof wanted === "function") return Boolean(wanted(value));
  if (key === "content" || key === "params") return contains(wanted, value);
  if (key === "performative") return [wanted].flat().map(performative).includes(value);
  return [wanted].flat().includes(value) || contains(wanted, value);
}

/** @type {(template: Template, message: Message) => boolean} */
export function matches(template, message) {
  check(template);
  return fits(template, message);
}

/**
 * For a template that has been checked.
 * @type {(template: Template, message: Message) => boolean}
 */
export function fits(template, message) {
  if (typeof template === "function") return Boolean(template(message));
  return Object.entries(template).every(([key, wanted]) => holds(key, wanted, message));
}
