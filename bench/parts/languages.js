// The Python and Go clients on busy keys. It needs what test/interop/install.sh installs.
import { keysUpTo } from "../keys.js";
import { output } from "../load.js";

const path = (name) => new URL(`../../${name}`, import.meta.url).pathname;

export async function languages(stage, { race }) {
  const keys = stage.file("keys-100", keysUpTo(100).join("\n"));
  const go = stage.file("go-receiver", "");
  await output("go", ["build", "-C", path("test/interop/go"), "-o", go, "./bench"]);
  const service = await stage.service(await stage.storeKeys("fleet", 100_000));
  const programs = { Python: [path(".venv/bin/python"), path("bench/clients/receiver.py")], Go: [go] };
  const rows = Object.entries(programs).map(([language, [command, ...args]]) => {
    const run = async (origin, seconds, how) =>
      JSON.parse(await output(command, [...args, origin, seconds, how, keys]));
    return [
      [`${language} client, busy keys`, run, service, "client"],
      [`one gRPC call each from ${language}`, run, service, "grpc"],
    ];
  });
  await race(
    rows.flat(),
    rows.map((pair) => pair.map(([name]) => name)),
  );
}
