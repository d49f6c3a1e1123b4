/** A copy of the version in package.json, which the console cannot read. A test checks that the two are equal. */
export const VERSION = "0.3.0";
