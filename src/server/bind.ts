import { once } from "node:events";
import type { AddressInfo, Server } from "node:net";

/** Listens, or throws one line that says which setting to change. Returns the port. */
export async function bind(server: Server, host: string, port: number, setting: string): Promise<number> {
  // The resolver may give ::1 first, which many clients never try.
  const address = host === "localhost" ? "127.0.0.1" : host;
  try {
    await once(server.listen({ host: address, port, backlog: 4096 }), "listening");
    return (server.address() as AddressInfo).port;
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    const advice =
      code === "EADDRINUSE"
        ? `the port is taken. Stop what uses it, or set ${setting}`
        : `${code}. Check STRATHON_AUTH_HOST and ${setting}`;
    throw Object.assign(new Error(`cannot listen on ${address} port ${port}: ${advice}`), { code });
  }
}
