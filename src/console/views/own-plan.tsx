import { Code } from "@connectrpc/connect";
import type { JSX } from "preact";
import type { GetOwnProjectResponse } from "../../../gen/strathon/auth/v1/project_pb.js";
import { ignoreCodes } from "../../client/services.js";
import { Card } from "../parts/layout.js";
import { type Load, Loaded, useLive } from "../parts/load.js";
import { Meters } from "../parts/meters.js";
import { Suspended } from "../parts/values.js";
import { useSession } from "../session.js";

/** Reads the project that is shown. A replica of 0.2.0 gives nothing. */
export function useOwnPlan(): Load<GetOwnProjectResponse | undefined> {
  const { api } = useSession();
  return useLive(() => api.projects.getOwnProject({}).catch(ignoreCodes(Code.Unimplemented)), []);
}

export function OwnPlan({ load }: { load: Load<GetOwnProjectResponse | undefined> }): JSX.Element | null {
  const { project, limitsUsed = [] } = load.value ?? {};
  if (limitsUsed.length === 0 && !project?.suspended) return null;
  return (
    <Card title="Plan" actions={project?.suspended && <Suspended />}>
      <Loaded load={load}>{() => <Meters uses={limitsUsed} />}</Loaded>
    </Card>
  );
}
