declare const semver: {
  /** Throws a TypeError if either does not parse. */
  satisfies(version: string, requirement: string): boolean;
};
