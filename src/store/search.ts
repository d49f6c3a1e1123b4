// Text search that ignores case. `lower` and `ilike` follow the database's locale, and in locale C they know only ASCII.
// So the search is a regular expression that lists the cases of each letter.
import type { Fragment, ISql } from "postgres";
import { isStartOfId } from "../keys/input.js";

/**
 * Turkish pairs i with İ and ı with I, while other languages pair i with I. A name's language is unknown, so all four
 * match each other. Outside Turkish, İ in lower case is an i followed by a combining dot.
 */
const ANY_I = /[iIİı]\u0307?/gu;
const SHARP_S = /[ßẞ]/gu;

function escaped(character: string): string {
  return `\\U${character.codePointAt(0)?.toString(16).padStart(8, "0")}`;
}

function inAnyCase(character: string): string {
  if (character === "i") return ANY_I.source;
  const upper = character.toUpperCase();
  // Sigma has a second lower case, at the end of a word.
  const cases = [character, character.toLowerCase(), upper, upper.toLowerCase(), `a${upper}`.toLowerCase().slice(1)];
  const single = [...new Set(cases)].filter((each) => [...each].length === 1);
  return `[${single.map(escaped).join("")}]`;
}

/** True for a row that has the text in one of these columns, in any case, or whose id starts with it. */
export function matchesSearch(sql: ISql, columns: string[], search: string): Fragment {
  // The upper case of ß is SS, so both sides spell it out. A search with no s can skip that work for each row.
  const text = search.replace(ANY_I, "i").replace(SHARP_S, "ss");
  const spelledOut = (column: string): Fragment =>
    /s/i.test(text) ? sql`replace(replace(${sql(column)}, 'ß', 'ss'), 'ẞ', 'ss')` : sql`${sql(column)}`;
  const pattern = [...text].map(inAnyCase).join("");
  const conditions = columns.map((column) => sql`${spelledOut(column)} ~ ${pattern}`);
  if (isStartOfId(search)) conditions.push(sql`starts_with(id::text, ${search.toLowerCase()})`);
  return sql`(${sql`or`.join(conditions)})`;
}
