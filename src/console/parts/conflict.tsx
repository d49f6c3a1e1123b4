import type { JSX } from "preact";
import { Changes } from "./changes.js";
import type { Conflict } from "./edits.js";

interface Props {
  what: "key" | "project";
  conflict: Conflict;
  discard(): void;
}

/** Says that a form was not saved, and what the other change was. */
export function ConflictNotice({ what, conflict, discard }: Props): JSX.Element {
  return (
    <div class="conflict events">
      <p role="alert">
        <strong>Someone else changed this {what} first, so nothing was saved.</strong> What you typed is still in the
        form. Save again to apply it on top of their change, which was this:
      </p>
      <Changes {...conflict} />
      <button type="button" onClick={discard}>
        Discard my changes
      </button>
    </div>
  );
}
