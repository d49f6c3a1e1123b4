// libpq's URL grammar, which is not the web's: it takes several hosts, and "+" and "#" stand for themselves.
import { type Failure, invalid } from "../../keys/failure.js";
import { percentDecode } from "../../keys/input.js";

const URL_PARTS = /^postgres(?:ql)?(?:\+\w+)?:\/\/(?:([^/@]*(?:@[^/?@]*)*)@)?([^/?]*)(?:\/([^?@]*))?(?:\?(.*))?$/i;
const HOST_AND_PORT = /^(?:\[([^\]]+)\]|([\w.%~-]*))(?::(\d*))?$/;

function splitAt(text: string, mark: string): [before: string, after: string | undefined] {
  const at = text.indexOf(mark);
  return at < 0 ? [text, undefined] : [text.slice(0, at), text.slice(at + 1)];
}

/** It quotes nothing: the usual cause is a password that has spilt into the other parts. */
function malformed(setting: string): Failure {
  return invalid(setting, 'is not a valid URL; write "/", "?", "#" and "@" in a password as %2F, %3F, %23 and %40');
}

/** The URL as libpq's parameters, in the order given. SQLAlchemy's `+driver` is dropped. */
export function parseUrl(setting: string, url: string): [name: string, value: string][] {
  if (!/^postgres/i.test(url.trim())) throw invalid(setting, "must look like postgres://user@host:5432/db");
  const [whole, userinfo = "", authority = "", dbname = "", query = ""] = URL_PARTS.exec(url.trim()) ?? [];
  const addresses = authority.split(",").map((address) => HOST_AND_PORT.exec(address));
  const pairs = query.split("&").flatMap((pair) => (pair ? [splitAt(pair, "=")] : []));
  if (!whole || addresses.includes(null) || pairs.some(([, value]) => value === undefined)) throw malformed(setting);

  const [user, password = ""] = splitAt(userinfo, ":");
  // libpq would take `host?sslmode=require&user=a@b` for a user and a host, and lose the parameters.
  if (/\?.*=/.test(userinfo)) throw malformed(setting);
  const host = addresses.map((address) => address?.[1] ?? address?.[2]).join(",");
  const port = addresses.some((address) => address?.[3]) ? addresses.map((address) => address?.[3]).join(",") : "";
  const all = [...Object.entries({ user, password, host, port, dbname }), ...pairs];
  return all.map(([name, value = ""]) => [percentDecode(name), percentDecode(value)]);
}
