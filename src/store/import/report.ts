export interface ImportReport {
  projects: { added: number; deleted: number; unchanged: number; skipped: number };
  keys: { added: number; revoked: number; rotated: number; shortened: number; unchanged: number; skipped: number };
  devKeyLeftOut: boolean;
}

export interface ImportOptions {
  /** Counts what would happen, and writes nothing. */
  dryRun: boolean;
  /** Revokes the keys of deleted rows even if the source has no keys left. */
  allowEmpty: boolean;
  /** New slugs, by the source's project id. */
  slugs: Map<string, string>;
  onProgress(done: number, total: number): void;
  /** Says why a project or a key was skipped, or what is different about it here. */
  onNote(text: string): void;
}
