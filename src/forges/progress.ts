import { isAtLeast } from "../build2/protocol/status.js";
import type { Builds } from "../builds/builds.js";
import type { BuildInfo, TenantInfo } from "../builds/queries/types.js";
import { logUrl, tenantUrl } from "../builds/urls.js";
import type { Report, ReportedBuild } from "./report.js";
import { isFinal, type Run } from "./run.js";

/** Builds usually wait this long for an agent's next request, so until then it needs no explanation. */
const USUAL_WAIT_MILLISECONDS = 30_000;
const EXPIRED = "the request expired before its builds ended";

export type Progress = Pick<Report, "state" | "reason" | "builds">;

/** A rebuild that nobody asked for keeps the last outcome, or every commit would turn pending once a day. */
function outcomeOf(build: BuildInfo, warningsFail: boolean): ReportedBuild["outcome"] {
  const { state, status, isForced, isArchived } = build;
  if (status && !isForced) return isAtLeast(status, warningsFail ? "warning" : "error") ? "failed" : "passed";
  if (isArchived) return "canceled";
  return state === "building" ? "building" : "queued";
}

function withoutTenant({ phase, state, reason }: Run): Omit<Progress, "builds"> {
  if (phase === "loading" || phase === "failed" || phase === "canceled")
    return { state: phase, reason: reason ?? undefined };
  return isFinal(state) ? { state, reason: reason ?? undefined } : { state: "canceled", reason: EXPIRED };
}

/** Works out the state of a run from its builds. */
export async function progressOf(
  { queries }: Builds,
  run: Run,
  tenant: TenantInfo | undefined,
  site: string,
): Promise<Progress> {
  if (!tenant || run.phase !== "loaded") return { ...withoutTenant(run), builds: [] };
  // This is asked first, so that a toolchain which turns up in between is not missed by both queries.
  const awaitsToolchain = await queries.awaitsToolchain(run.tenant);
  const builds = (await queries.allOf(run.tenant)).map((build): ReportedBuild => {
    const outcome = outcomeOf(build, run.event.repository.warningsFail);
    const hasLog = outcome === "passed" || outcome === "failed";
    return { ...build, outcome, url: hasLog ? logUrl(site, build) : tenantUrl(site, run.tenant) };
  });
  const has = (outcome: ReportedBuild["outcome"]): boolean => builds.some((build) => build.outcome === outcome);
  const notes = async () => (await queries.summary({ tenant: run.tenant })).notes;

  if (builds.length === 0)
    return { state: "failed", reason: ["There is nothing to build.", ...(await notes())].join("\n"), builds };
  if (has("canceled")) {
    // The tenant is read again, because it may have been archived just now.
    return { state: "canceled", reason: (await queries.tenant(run.tenant))?.archived?.reason ?? EXPIRED, builds };
  }
  if (has("building") || has("queued")) {
    const isStuck = !has("building") && tenant.createdAt < Date.now() - USUAL_WAIT_MILLISECONDS;
    return { state: "building", reason: (isStuck && (await notes()).join("\n")) || undefined, builds };
  }
  if (has("failed")) return { state: "failed", reason: undefined, builds };
  if (awaitsToolchain)
    return { state: "building", reason: "The agents of another toolchain have not asked for work yet.", builds };
  return { state: "passed", reason: run.reason ?? undefined, builds };
}
