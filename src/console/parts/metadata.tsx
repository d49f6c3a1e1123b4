// The part of a form that sets metadata.
import type { JSX } from "preact";
import { invalid } from "../../keys/failure.js";
import { Group } from "./form.js";

export type Pair = [name: string, value: string];

export function metadataOf(rows: Pair[]): Record<string, string> {
  const pairs = rows.filter((pair) => pair.some(Boolean));
  // A protobuf map would silently drop these.
  const lost = pairs.find(
    ([name], index) => name === "__proto__" || pairs.findIndex(([other]) => other === name) < index,
  );
  if (lost) throw invalid("metadata", `${JSON.stringify(lost[0])} cannot be a name here`);
  return Object.fromEntries(pairs);
}

interface Props {
  hint: string;
  pairs: Pair[];
  onInput(pairs: Pair[]): void;
}

export function MetadataFields({ hint, pairs, onInput }: Props): JSX.Element {
  // There is always an empty row to type in.
  const rows: Pair[] = pairs.at(-1)?.every((text) => !text) ? pairs : [...pairs, ["", ""]];
  const input = (pair: Pair, row: number, side: 0 | 1): JSX.Element => (
    <input
      dir="auto"
      aria-label={`Metadata ${side ? "value" : "name"} ${row + 1}`}
      placeholder={side ? "value" : "name"}
      value={pair[side]}
      onInput={({ currentTarget: { value } }) => onInput(rows.with(row, side ? [pair[0], value] : [value, pair[1]]))}
    />
  );
  return (
    <Group name="metadata" label="Metadata" hint={`${hint} Empty a row to remove it.`}>
      {rows.map((pair, row) => (
        <div key={row} class="pair">
          {input(pair, row, 0)}
          {input(pair, row, 1)}
        </div>
      ))}
    </Group>
  );
}
