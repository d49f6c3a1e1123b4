// The two ways to create a key without already having one. Both need direct access to the database.
import type { Sql } from "postgres";
import { DEV_KEY, DEV_KEY_ID } from "../keys/dev-key.js";
import { notFound } from "../keys/failure.js";
import { newKey } from "../keys/key.js";
import { DEFAULT_PROJECT_ID } from "../keys/project.js";
import { quote } from "../keys/token.js";
import { findKeys, insertKeys } from "./keys.js";
import { lockProjectBySlug } from "./projects.js";
import { lockProject, systemOrigin, transaction } from "./transaction.js";

/** Does nothing if the dev key was ever seeded, so a revoked one stays revoked. */
export function seedDevKey(pool: Sql): Promise<void> {
  return transaction(pool, systemOrigin("seed"), async (tx) => {
    await lockProject(tx, DEFAULT_PROJECT_ID, "change");
    if ((await findKeys(tx.sql, [DEV_KEY_ID])).length > 0) return;
    const draft = { id: DEV_KEY_ID, projectId: DEFAULT_PROJECT_ID, name: "Local development", scopes: ["*"] };
    await insertKeys(tx, "create", [newKey({ ...draft, createdAt: tx.now }, DEV_KEY)]);
  });
}

/** Creates a key with the scope `*`, and returns its secret. */
export function bootstrapKey(pool: Sql, slug: string): Promise<string> {
  return transaction(pool, systemOrigin("bootstrap"), async (tx) => {
    const project = await lockProjectBySlug(tx, slug, "act");
    if (!project) throw notFound(`project ${quote(slug)}`);
    const created = newKey({ projectId: project.id, name: "bootstrap", scopes: ["*"], createdAt: tx.now });
    await insertKeys(tx, "create", [created]);
    return created.secret;
  });
}
