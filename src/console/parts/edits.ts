// Tracks edits to a key's or a project's settings, and saves them only if nobody else has changed the settings.

import type { JsonObject } from "@bufbuild/protobuf";
import { type CallOptions, Code } from "@connectrpc/connect";
import { useEffect, useState } from "preact/hooks";
import { IF_MATCH_HEADER } from "../../keys/headers.js";
import { hasCode } from "../api.js";
import type { LimitsDraft } from "./limit-fields.js";
import type { Pair } from "./metadata.js";

interface SharedFields {
  limits: LimitsDraft;
  metadata: Pair[];
}

/** One reading of the settings. */
export interface Version<Draft> {
  /** A replica of 0.2.0 leaves it empty. */
  etag: string;
  draft: Draft;
  /** The settings as a conflict shows them. */
  state: JsonObject;
}

export interface Conflict {
  before: JsonObject;
  after: JsonObject;
}

export interface Edits<Draft> {
  draft: Draft;
  /** The settings that the edits were made to. */
  original: Draft;
  conflict: Conflict | undefined;
  edit<Field extends keyof Draft>(field: Field): (value: Draft[Field]) => void;
  discard(): void;
  /**
   * Sends only the edited fields, since a form may not preserve the others exactly. Returns false if someone else
   * changed the settings first. The edits are then shown on top of the new version, and saving again applies them to
   * it.
   */
  save(update: (paths: string[], options: CallOptions) => Promise<unknown>): Promise<boolean>;
}

/** Takes the entries that were edited from `mine`, and all others from `theirs`. */
function mergePairs(original: Pair[], mine: Pair[], theirs: Pair[]): Pair[] {
  const [before, typed] = [new Map(original), new Map(mine)];
  const isEdited = ([name]: Pair): boolean => typed.get(name) !== before.get(name);
  return [...theirs.filter((pair) => !isEdited(pair)), ...mine.filter(isEdited)];
}

/** Limits and metadata are each sent whole, so an edit of one entry would otherwise undo their change to another. */
function mergeEdits<Draft extends SharedFields>(original: Draft, edits: Partial<Draft>, theirs: Draft): Partial<Draft> {
  const { limits, metadata } = edits;
  const { entries, fromEntries } = Object;
  return {
    ...edits,
    ...(limits && {
      limits: fromEntries(mergePairs(entries(original.limits), entries(limits), entries(theirs.limits))),
    }),
    ...(metadata && { metadata: mergePairs(original.metadata, metadata, theirs.metadata) }),
  };
}

/** The form follows `latest` until something is typed. From then on it keeps the version that it showed. */
export function useEdits<Draft extends SharedFields>(
  latest: Version<Draft>,
  read: () => Promise<Version<Draft>>,
): Edits<Draft> {
  const [state, setState] = useState<{ kept?: Version<Draft>; edits: Partial<Draft>; conflict?: Conflict }>({
    edits: {},
  });
  const { kept: version = latest, edits, conflict } = state;
  useEffect(() => setState((now) => (Object.keys(now.edits).length > 0 ? now : { edits: {} })), [latest]);

  const save: Edits<Draft>["save"] = async (update) => {
    const paths = Object.keys(edits);
    if (paths.length === 0) return true;
    try {
      await update(paths, { headers: version.etag ? { [IF_MATCH_HEADER]: version.etag } : {} });
    } catch (error) {
      if (!hasCode(error, Code.Aborted)) throw error;
      const theirs = await read();
      setState((now) => ({
        kept: theirs,
        edits: mergeEdits(version.draft, now.edits, theirs.draft),
        conflict: { before: version.state, after: theirs.state },
      }));
      return false;
    }
    // The next edit needs the new etag, or it would conflict with this one.
    setState({ kept: await read().catch(() => undefined), edits: {} });
    return true;
  };

  return {
    draft: { ...version.draft, ...edits },
    original: version.draft,
    conflict,
    edit: (field) => (value) =>
      setState((now) => ({ ...now, kept: now.kept ?? version, edits: { ...now.edits, [field]: value } })),
    discard: () => setState({ kept: version, edits: {} }),
    save,
  };
}
