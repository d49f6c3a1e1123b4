/** Takes what is left after destructuring. In JavaScript, `scope` for `scopes` would silently drop a check. */
export function refuseUnknown(leftOver: object, expected: string): void {
  for (const name in leftOver) throw new TypeError(`unknown option "${name}"; expected { ${expected} }`);
}
