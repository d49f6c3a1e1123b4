import { register } from "node:module";

/**
 * Puts `statement` first in a function or method of the bundled program, as the program loads. `signature` matches up
 * to the opening brace. If it matches nothing, the program stays sound, and the test that expects a fault fails.
 */
export function patchFunction(signature, statement) {
  const hooks = `
    export async function load(url, context, next) {
      const loaded = await next(url, context);
      if (!url.includes("/dist/src/")) return loaded;
      return { ...loaded, source: String(loaded.source).replace(${signature}, ${JSON.stringify(`$& ${statement}`)}) };
    }`;
  register(`data:text/javascript,${encodeURIComponent(hooks)}`);
}
