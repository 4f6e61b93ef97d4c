// What the constructors of `Intl` have in common. An instance is only its settings, which go with each request.

import host from "../host.js";
import { checked, settings } from "../locale-settings.js";

/** @typedef {import("../locale-settings.js").Settings} Settings */

/** @type {(target: object, members: object) => void} Copies methods and getters, and makes them not enumerable. */
export function define(target, members) {
  for (const key of Reflect.ownKeys(members)) {
    Object.defineProperty(target, key, { ...Object.getOwnPropertyDescriptor(members, key), enumerable: false });
  }
}

/** @type {(target: object, value: string) => void} */
export const setTag = (target, value) =>
  void Object.defineProperty(target, Symbol.toStringTag, { value, configurable: true });

/** The oldest constructors can be called without `new`. */
const CALLABLE = ["Collator", "DateTimeFormat", "NumberFormat"];
/** The newest ones refuse options that are not an object. */
const STRICT = ["ListFormat", "Segmenter"];

/**
 * Makes a constructor. `members` gives its prototype's members, and takes a function that finds an instance's settings.
 * @param {string} name
 * @param {(own: (instance: any) => Settings) => object} members
 * @returns {Function}
 */
export function service(name, members) {
  /** @type {WeakMap<object, Settings>} */
  const instances = new WeakMap();

  /** @type {(instance: any) => Settings} */
  function own(instance) {
    const list = instances.get(instance);
    if (!list) throw new TypeError(`a method of Intl.${name} was called on something else`);
    return list;
  }

  /** @type {(this: any, ...given: unknown[]) => object} */
  function Service(...[locales, options]) {
    if (!new.target && !CALLABLE.includes(name)) throw new TypeError(`Intl.${name} must be called with new`);
    if (STRICT.includes(name) && options !== undefined && Object(options) !== options) {
      throw new TypeError("the options must be an object");
    }
    const instance = new.target ? this : Object.create(Service.prototype);
    instances.set(instance, checked(settings(name, locales, options)));
    return instance;
  }

  Object.defineProperties(Service, { name: { value: name }, prototype: { writable: false } });
  define(Service, {
    /** @type {(locales: unknown, ...rest: unknown[]) => string[]} */
    supportedLocalesOf: (locales, ...[options]) => host.intl(settings("Locales", locales, options), "supported"),
  });
  define(Service.prototype, {
    resolvedOptions() {
      return host.intl(own(this), "resolvedOptions");
    },
  });
  define(Service.prototype, members(own));
  setTag(Service.prototype, `Intl.${name}`);
  return Service;
}

/** @type {(start: unknown, end: unknown) => void} */
export function requireEnds(start, end) {
  if (start === undefined || end === undefined) throw new TypeError("a range needs a start and an end");
}
