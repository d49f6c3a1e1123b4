import { invalid } from "../keys/failure.js";

const URL_PARTS = /^postgres(?:ql)?(?:\+\w+)?:\/\/([^/?#]*)([^#]*)$/i;

/** Checks a connection URL without ever repeating it, and drops SQLAlchemy's `+driver`. */
export function checkDatabaseUrl(setting: string, url: string): string {
  if (!/^postgres/i.test(url.trim())) throw invalid(setting, "must look like postgres://user@host:5432/db");
  const [, authority, rest = ""] = URL_PARTS.exec(url.trim()) ?? [];
  // Left to the driver, part of such a password would become the host, and be printed as one.
  if (authority === undefined || rest.includes("@") || /^[^[]*:\d*[^\d,]/.test(authority.replace(/^.*@/, ""))) {
    throw invalid(setting, 'is not a valid URL; write "/", "?", "#" and "@" in a password as %2F, %3F, %23 and %40');
  }
  return `postgres://${authority}${rest}`;
}
