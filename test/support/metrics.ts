import { http } from "./service.js";

/** Reads one sample, such as `cache_keys`, of a service that was started with a metrics port. */
export async function metric(service, name) {
  const [, port] = await service.says(/"metrics_port":(\d+)/);
  const { text } = await http(`http://127.0.0.1:${port}`, "GET", "/metrics");
  const line = text.split("\n").find((each) => each.startsWith(`strathon_auth_${name} `));
  return Number(line.split(" ").at(-1));
}
