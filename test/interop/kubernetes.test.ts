// What can be checked of the documented manifest without a cluster: that it fits itself, the image and the service.
import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { parseAllDocuments } from "yaml";
import { readConfig } from "../../src/server/config.js";
import { cleanEnvironment } from "../../src/server/environment.js";
import { createDatabase } from "../support/database.js";
import { ROOT } from "../support/process.js";
import { startReplica } from "../support/service.js";

const read = (path) => readFileSync(ROOT + path, "utf8");
const page = read("docs/deployment.md");
const documents = parseAllDocuments(/^```yaml\n(.*?)^```/ms.exec(page)[1]);
const [deployment, service] = documents.map((document) => document.toJS());
const pod = deployment.spec.template;
const [container] = pod.spec.containers;
const [port] = container.ports;

const instruction = (name) => new RegExp(`^${name} (.*)`, "m").exec(read("Dockerfile"))[1];

/** The image's variables, then those that Kubernetes injects, then the manifest's. */
function podEnvironment(secret) {
  return {
    ...Object.fromEntries(
      instruction("ENV")
        .split(" ")
        .map((pair) => pair.split("=")),
    ),
    [`${service.metadata.name.toUpperCase().replaceAll("-", "_")}_PORT`]: `tcp://10.96.0.7:${service.spec.ports[0].port}`,
    ...Object.fromEntries(container.env.map(({ name, value = secret }) => [name, value])),
  };
}

test("the manifest's parts name each other", () => {
  expect(documents.flatMap(({ errors }) => errors)).toEqual([]);
  expect([deployment.spec.selector.matchLabels, service.spec.selector]).toEqual([
    pod.metadata.labels,
    pod.metadata.labels,
  ]);
  const probes = [container.startupProbe, container.livenessProbe, container.readinessProbe];
  const targets = [service.spec.ports[0].targetPort, ...probes.map(({ httpGet }) => httpGet.port)];
  expect(new Set(targets)).toEqual(new Set([port.name]));
  const { name, key } = container.env.find(({ valueFrom }) => valueFrom).valueFrom.secretKeyRef;
  expect(page).toContain(`kubectl create secret generic ${name} --from-literal=${key}=`);
  expect(page).toContain(
    `kubectl exec deploy/${deployment.metadata.name} -- ${JSON.parse(instruction("ENTRYPOINT"))} `,
  );
});

test("it fits the image and the variables", () => {
  // runAsNonRoot can check only a numeric user.
  expect([container.securityContext.runAsNonRoot, instruction("USER")]).toEqual([
    true,
    expect.stringMatching(/^[1-9]/),
  ]);
  for (const { name, value = "" } of container.env) {
    expect(read("docs/configuration.md")).toContain(`| \`${name}\``);
    expect(value).toBeTypeOf("string");
  }
  const config = readConfig(cleanEnvironment(podEnvironment("postgres://127.0.0.1/auth")));
  expect(config).toMatchObject({ host: "0.0.0.0", port: port.containerPort, cloud: true });
  expect(Number(instruction("EXPOSE"))).toBe(port.containerPort);
  // After the drain, a stop takes up to 10 s.
  expect(pod.spec.terminationGracePeriodSeconds).toBeGreaterThan(config.drainSeconds + 10);
});

test("its probes pass, and during the drain only readiness fails", async () => {
  const { url } = await createDatabase();
  const replica = await startReplica(url, {
    ...podEnvironment(url),
    STRATHON_AUTH_HOST: "127.0.0.1",
    STRATHON_AUTH_PORT: "0",
  });
  const probe = () =>
    Promise.all(
      [container.startupProbe, container.livenessProbe, container.readinessProbe].map(
        async ({ httpGet }) => (await replica.rest("GET", httpGet.path, undefined, null)).status,
      ),
    );
  expect(await probe()).toEqual([200, 200, 200]);
  replica.child.kill("SIGTERM");
  await replica.says(/stopping/);
  expect(await probe()).toEqual([200, 200, 503]);
  expect((await replica.exited).code).toBe(0);
});
