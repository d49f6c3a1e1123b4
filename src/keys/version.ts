/** The same as in package.json, which the console cannot read. A test holds the two equal. */
export const VERSION = "0.3.0";
