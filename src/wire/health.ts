import { setTimeout as sleep } from "node:timers/promises";
import type { DescService } from "@bufbuild/protobuf";
import { Code, ConnectError, type ConnectRouter } from "@connectrpc/connect";
import { Health, HealthCheckResponse_ServingStatus as Status } from "../../gen/health/v1/health_pb.js";

export interface Readiness {
  /** False while Postgres is unreachable, and once shutdown has begun. */
  ready(): Promise<boolean>;
  /** Aborted when shutdown begins. */
  stopping: AbortSignal;
}

/** grpc.health.v1. The empty name and each service's name report readiness; `liveness` ignores Postgres. */
export function addHealth(router: ConnectRouter, services: DescService[], { ready, stopping }: Readiness): void {
  const names = ["", "liveness", ...services.map(({ typeName }) => typeName)];

  async function statusOf(name: string): Promise<Status> {
    if (!names.includes(name)) return Status.SERVICE_UNKNOWN;
    return name === "liveness" || (await ready()) ? Status.SERVING : Status.NOT_SERVING;
  }

  router.service(Health, {
    async check({ service }) {
      const status = await statusOf(service);
      if (status === Status.SERVICE_UNKNOWN) throw new ConnectError("unknown service", Code.NotFound);
      return { status };
    },
    async list() {
      const entries = await Promise.all(names.map(async (name) => [name, { status: await statusOf(name) }] as const));
      return { statuses: Object.fromEntries(entries) };
    },
    async *watch({ service }, { signal }) {
      let last: Status | undefined;
      for (let poll = 0; ; poll++) {
        const ending = stopping.aborted;
        const status = await statusOf(service);
        // The status is repeated about every 30 s, so that the connection is not closed as idle.
        if (status !== last || poll % 60 === 0) yield { status };
        if (ending) return;
        last = status;
        await sleep(500, undefined, { signal });
      }
    },
  });
}
