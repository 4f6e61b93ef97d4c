// `Intl.Segmenter`.

import host from "../host.js";
import { service, setTag } from "./intl-service.js";

/** How much text goes to the host at first. A piece is doubled until it holds whole segments. */
const PIECE = 512;
/** The text that follows can move the last boundaries in a piece. */
const UNSURE = 2;

/** Finds the segments of a text, as far as they are asked for. */
class Boundaries {
  /** @type {number[]} Where each segment ends. */
  ends = [];
  /** @type {boolean[]} */
  words = [];

  /**
   * @param {import("../locale-settings.js").Settings} settings
   * @param {string} text
   */
  constructor(settings, text) {
    this.settings = settings;
    this.text = text;
    this.byWord = settings.includes("word");
  }

  /** Returns whether there was more to find. */
  findMore() {
    const start = this.ends.at(-1) ?? 0;
    if (start === this.text.length) return false;
    for (let size = PIECE, count = this.ends.length; count === this.ends.length; size *= 2) {
      /** @type {number[]} */
      const ends = host.intl(this.settings, "ends", this.text.slice(start, start + size));
      for (const end of start + size < this.text.length ? ends.slice(0, -UNSURE) : ends) {
        this.ends.push(start + Math.abs(end));
        this.words.push(end < 0);
      }
    }
    return true;
  }

  /** @param {number} number */
  segment(number) {
    if (number === this.ends.length && !this.findMore()) return undefined;
    const index = this.ends[number - 1] ?? 0;
    const found = { segment: this.text.slice(index, this.ends[number]), index, input: this.text };
    return this.byWord ? { ...found, isWordLike: this.words[number] } : found;
  }

  /** @param {number} index */
  containing(index) {
    if (index < 0 || index >= this.text.length) return undefined;
    while ((this.ends.at(-1) ?? 0) <= index) this.findMore();
    let [low, high] = [0, this.ends.length - 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.ends[middle] > index) high = middle;
      else low = middle + 1;
    }
    return this.segment(low);
  }
}

class SegmentIterator extends /** @type {any} */ (globalThis).Iterator {
  #boundaries;
  #next = 0;

  /** @param {Boundaries} boundaries */
  constructor(boundaries) {
    super();
    this.#boundaries = boundaries;
  }

  next() {
    const value = this.#boundaries.segment(this.#next);
    if (value) this.#next++;
    return { value, done: !value };
  }
}
setTag(SegmentIterator.prototype, "Segmenter String Iterator");

class Segments {
  #boundaries;

  /** @param {Boundaries} boundaries */
  constructor(boundaries) {
    this.#boundaries = boundaries;
  }

  /** @param {any} index */
  containing(index) {
    return this.#boundaries.containing(Math.trunc(+index) || 0);
  }

  [Symbol.iterator]() {
    return new SegmentIterator(this.#boundaries);
  }
}

export const Segmenter = service("Segmenter", (own) => ({
  /** @param {unknown} text */
  segment(text) {
    return new Segments(new Boundaries(own(this), `${text}`));
  },
}));
