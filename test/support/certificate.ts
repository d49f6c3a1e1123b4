import { randomUUID } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { generate } from "selfsigned";

/** Writes a new self-signed certificate for `localhost` into the directory. */
export async function writeCertificate(directory) {
  const { cert, private: key } = await generate([{ name: "commonName", value: "localhost" }], {
    algorithm: "sha256",
    extensions: [{ name: "subjectAltName", altNames: [{ type: 2, value: "localhost" }] }],
  });
  const files = { certFile: join(directory, "server.crt"), keyFile: join(directory, "server.key") };
  writeFileSync(files.certFile, cert);
  writeFileSync(files.keyFile, key, { mode: 0o600 });
  return { cert, key, ...files };
}

/** A certificate authority of the test's own. */
export async function createAuthority() {
  const make = async (name, options) => {
    const made = await generate([{ name: "commonName", value: name }], {
      keyType: "ec",
      algorithm: "sha256",
      ...options,
    });
    return { cert: made.cert, key: made.private };
  };
  const extensions = [
    { name: "basicConstraints", cA: true },
    { name: "keyUsage", keyCertSign: true, cRLSign: true },
  ];
  const ca = await make(`authority ${randomUUID()}`, { extensions });
  const issue = (name) =>
    make(name, { ca, extensions: [{ name: "subjectAltName", altNames: [{ type: 2, value: name }] }] });
  return {
    ...ca,
    issue,
    /** What `startCluster` needs to serve TLS as `localhost`, and to trust this authority's clients. */
    async forPostgres() {
      const { cert, key } = await issue("localhost");
      const files = { "server.crt": cert, "server.key": key, "root.crt": ca.cert };
      return { settings: ["ssl = on", "ssl_ca_file = 'root.crt'"], files };
    },
  };
}
