// The driver gets its sockets from here, with TLS already settled, since its own rules for that are not libpq's.
import { once } from "node:events";
import { connect, isIP, type Socket } from "node:net";
import { checkServerIdentity, connect as connectTls } from "node:tls";
import type { Host } from "./target.js";
import type { Tls } from "./tls.js";

const SSL_REQUEST = Buffer.from([0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f]);
/** How long a peer has to answer our close. A dead one never does, and would keep its place in the pool. */
const LINGER_MS = 3000;

/** With a code, as every error that means an outage has. */
export function connectionError(message: string): Error {
  return Object.assign(new Error(message), { code: "CONNECT_FAILED" });
}

/** Like `once`, but a close is an error too. */
async function expect(socket: Socket, event: string): Promise<unknown[]> {
  const onClose = (): void => void socket.emit("error", connectionError("the server closed the connection"));
  socket.once("close", onClose);
  return once(socket, event).finally(() => socket.off("close", onClose));
}

async function offersTls(socket: Socket): Promise<boolean> {
  socket.write(SSL_REQUEST);
  // Any byte after the first would be somebody's cleartext, slipped in ahead of the handshake.
  const answer = String((await expect(socket, "data"))[0]);
  if (answer === "S" || answer === "N") return answer === "S";
  throw connectionError("the server does not answer as Postgres does");
}

async function secure(socket: Socket, { name }: Host, tls: Tls): Promise<Socket> {
  if (!tls.direct && !(await offersTls(socket))) {
    if (tls.required) throw connectionError("the server does not support SSL connections");
    return socket;
  }
  const secured = connectTls({
    socket,
    secureContext: tls.context(),
    servername: tls.sendName && !isIP(name) ? name : undefined,
    ALPNProtocols: ["postgresql"],
    rejectUnauthorized: tls.checkChain,
    checkServerIdentity: (_, certificate) => (tls.checkName ? checkServerIdentity(name, certificate) : undefined),
  });
  await expect(
    secured.on("error", () => secured.destroy()),
    "secureConnect",
  );
  return secured;
}

/** `seconds` may be 0, for no limit. As in libpq, a Unix socket never has TLS. */
export async function openSocket(host: Host, tls: Tls | undefined, seconds: number): Promise<Socket> {
  const { address, port } = host;
  const isUnix = address.startsWith("/");
  const plain = isUnix ? connect(`${address}/.s.PGSQL.${port}`) : connect({ host: address, port, noDelay: true });
  plain.on("error", () => plain.destroy());
  const late = connectionError(`no answer within ${seconds} s`);
  const timer = seconds > 0 ? setTimeout(() => plain.destroy(late), seconds * 1000) : undefined;
  try {
    await expect(plain, "connect");
    const socket = tls && !isUnix ? await secure(plain, host, tls) : plain;
    return socket.once("finish", () => setTimeout(() => socket.destroy(), LINGER_MS).unref());
  } catch (error) {
    plain.destroy();
    throw error;
  } finally {
    clearTimeout(timer);
  }
}
