import type { Fragment, ISql } from "postgres";
import { isStartOfId } from "../keys/input.js";

/** A regular expression for just this text. `lower` and `ilike` would know only ASCII in a database of locale C. */
function inAnyCase(text: string): string {
  const escaped = (character: string): string => `\\U${character.codePointAt(0)?.toString(16).padStart(8, "0")}`;
  const classes = [...text].map((character) => {
    const upper = character.toUpperCase();
    // Sigma has a second lower case, at the end of a word.
    const cases = [character, character.toLowerCase(), upper, upper.toLowerCase(), `a${upper}`.toLowerCase().slice(1)];
    const single = [...new Set(cases)].filter((each) => [...each].length === 1);
    return `[${single.map(escaped).join("")}]`;
  });
  return classes.join("");
}

/** Holds for a row that has the text in one of these columns, in any case, or whose id starts with it. */
export function matchesSearch(sql: ISql, columns: string[], search: string): Fragment {
  const pattern = inAnyCase(search);
  const ways = columns.map((column) => sql`${sql(column)} ~ ${pattern}`);
  if (isStartOfId(search)) ways.push(sql`starts_with(id::text, ${search.toLowerCase()})`);
  return sql`(${sql`or`.join(ways)})`;
}
