import type { KeyObject } from "node:crypto";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import type { Logger } from "pino";
import { readKeyFile } from "../audit/key-file.js";
import { VERSION } from "../keys/version.js";
import { createSpender } from "../limits/spender.js";
import { openPools } from "../store/connection/pools.js";
import { createTurns } from "../store/connection/turns.js";
import { createUsage } from "../usage/usage.js";
import { createLiveKeys } from "../verify/live-keys.js";
import { createRecentlyEndedKeyFinder } from "../verify/recently-ended-keys.js";
import { createRefusals } from "../verify/refusals.js";
import { createVerifier } from "../verify/verifier.js";
import { startAuditJobs } from "./audit-jobs.js";
import { startBackgroundJobs } from "./background-jobs.js";
import type { Config } from "./config.js";
import { CONSOLE_PATH, createConsoleHandlers } from "./console.js";
import { type Database, withDatabase } from "./database.js";
import { createDispatcher } from "./dispatch.js";
import { seedDevKeyAndWarn } from "./first-key.js";
import { LIMITS } from "./http.js";
import { listen } from "./listener.js";
import { createLogger, describeError } from "./log.js";
import { createMetrics } from "./metrics.js";
import { serveMetrics } from "./metrics-port.js";
import { createObserver } from "./observer.js";
import { watchReadiness } from "./readiness.js";
import { readTlsFiles } from "./tls.js";

// Together with closing the database, a stop fits the 10 s that Docker allows.
const FINISH_CALLS_MS = 5000;
const LAST_WRITES_MS = 3000;
/** A browser cannot open an address that stands for every interface. */
const WILDCARD_HOST = /\/\/(?:0\.0\.0\.0|\[::\]):/;

async function run(
  config: Config,
  auditKey: KeyObject | undefined,
  { target, sql, applied, stopping }: Database,
  log: Logger,
): Promise<void> {
  if (applied.length > 0) log.info({ applied }, "migrated");
  await seedDevKeyAndWarn(sql, config, log);
  await sql.end();

  const metrics = config.metricsPort === undefined ? undefined : createMetrics();
  const observer = createObserver(log, metrics);
  const pools = await openPools(target, config.poolSize, observer);
  const { sweep } = startBackgroundJobs(pools, config, stopping, observer.databaseFailed);
  const { seal } = startAuditJobs(pools, config.webhookHosts, stopping, observer, metrics);
  const usage = createUsage(pools, observer);
  const refusals = createRefusals(pools, observer.databaseFailed);
  const cacheBytes = config.cacheMb * 1e6;
  const keys = createLiveKeys({
    pools,
    refusals,
    observer,
    cacheBytes,
    refuseDevKey: config.cloud,
  });
  const spender = createSpender(pools, observer);
  const verifier = createVerifier(keys, spender, usage, observer);
  const findRecentlyEndedKey = createRecentlyEndedKeyFinder(pools);
  metrics?.watchCache(keys.size, cacheBytes);
  const { defaultScopes, trustedProxies, host, tls } = config;
  const warnOfMissingConsole = (error: unknown): undefined =>
    void log.warn(
      { error: describeError(error) },
      "the console is off because its files cannot be read. `npm run build` creates them",
    );
  const consoleFiles = config.console ? await createConsoleHandlers().catch(warnOfMissingConsole) : undefined;
  const dispatch = createDispatcher(
    {
      pools,
      takeTurn: createTurns(config.poolSize),
      sweep,
      seal,
      auditKey,
      webhookHosts: config.webhookHosts,
      keys,
      findRecentlyEndedKey,
      verifier,
      usage,
      defaultScopes,
      trustedProxies,
      onCall: observer.called,
    },
    { ready: async () => (await keys.ready()) && !stopping.aborted, stopping },
    consoleFiles,
    (error) => log.error({ error: describeError(error) }, "a request failed"),
  );

  const metricsServer = metrics && (await serveMetrics(metrics.registry, host, config.metricsPort ?? 0));
  const limits = { ...LIMITS, ageMs: config.connectionAgeSeconds * 1000 || Infinity };
  const listener = await listen(dispatch, { host, port: config.port, tls: tls && readTlsFiles(tls), limits });
  void watchReadiness(async () => keys.isRenewing() || keys.ready(), listener.dismiss, stopping, metrics?.ready);
  if (tls) {
    process.on("SIGHUP", () => {
      try {
        listener.setCertificate(readTlsFiles(tls));
        log.info("certificate reloaded");
      } catch (error) {
        log.error(`keeping the old certificate: ${describeError(error).message}`);
      }
    });
  }
  const origin = `${tls ? "https" : "http"}://${host.includes(":") ? `[${host}]` : host}:${listener.port}`;
  const database = config.databaseUrl ? "DATABASE_URL" : config.dataDir;
  log.info({ port: listener.port, metrics_port: metricsServer?.port, database }, `listening on ${origin}`);
  if (consoleFiles) log.info(`the console is at ${origin.replace(WILDCARD_HOST, "//localhost:")}${CONSOLE_PATH}`);

  if (!stopping.aborted) await once(stopping, "abort");
  log.info("stopping");
  await sleep(config.drainSeconds * 1000);
  await listener.close(FINISH_CALLS_MS);
  metricsServer?.close();
  await Promise.race([Promise.all([usage.close(), spender.close(), refusals.close()]), sleep(LAST_WRITES_MS)]);
  await pools.close();
}

/** Runs the service until SIGINT or SIGTERM. The caller must then end the process, also if this rejects. */
export async function serve(config: Config): Promise<void> {
  // V8 would let the old generation grow to four times what is in use, and that is mostly the cache.
  setFlagsFromString("--heap-growing-percent=40");
  // Otherwise V8 takes some objects of each request for long-lived, and only a full collection frees them.
  setFlagsFromString("--no-allocation-site-pretenuring");
  const { auditKeyFile } = config;
  const auditKey =
    auditKeyFile === undefined ? undefined : readKeyFile("STRATHON_AUTH_AUDIT_KEY_FILE", auditKeyFile, "private");
  const log = await createLogger(config.logLevel);
  log.info({ version: VERSION }, `starting strathon-auth ${VERSION}`);
  await withDatabase(config, log.warn.bind(log), (database) => run(config, auditKey, database, log));
  log.info("stopped");
}
