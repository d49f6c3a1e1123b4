import { readFileSync } from "node:fs";
import { createSecureContext, type SecureContextOptions } from "node:tls";
import type { TlsFiles } from "./config.js";

/** Reads the certificate and its key, and checks that they make a usable pair. */
export function readTlsFiles({ certFile, keyFile }: TlsFiles): SecureContextOptions {
  try {
    const options = { cert: readFileSync(certFile), key: readFileSync(keyFile) };
    createSecureContext(options);
    return options;
  } catch (error) {
    const { message } = error as Error;
    throw new Error(`cannot use STRATHON_AUTH_TLS_CERT_FILE and _KEY_FILE (${message}). They must be a PEM pair`);
  }
}
