// `Intl.Locale`.

import host from "../host.js";
import { localeFields, settings } from "../locale-settings.js";
import { define, setTag } from "./intl-service.js";

/** @type {(locale: object) => Record<string, any>} */
function fields(locale) {
  const found = localeFields.get(locale);
  if (!found) throw new TypeError("a method of Intl.Locale was called on something else");
  return found;
}

/** @type {(locale: object, method: string) => any} */
const ask = (locale, method) => host.intl(["Locale", "locale", fields(locale).tag], method);

export class Locale {
  /**
   * @param {unknown} tag
   * @param {unknown[]} rest
   */
  constructor(tag, ...[options]) {
    localeFields.set(this, host.intl(settings("Locale", [tag], options), "fields"));
  }

  maximize() {
    return new Locale(ask(this, "maximize"));
  }

  minimize() {
    return new Locale(ask(this, "minimize"));
  }

  getTextInfo() {
    return ask(this, "textInfo");
  }

  getWeekInfo() {
    return ask(this, "weekInfo");
  }

  toString() {
    return fields(this).tag;
  }
}

const FIELDS =
  "baseName calendar caseFirst collation hourCycle language numberingSystem numeric region script variants";
for (const name of FIELDS.split(" ")) {
  define(Locale.prototype, {
    get [name]() {
      return fields(this)[name];
    },
  });
}
setTag(Locale.prototype, "Intl.Locale");
