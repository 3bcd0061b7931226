import type { BuildKey } from "../build2/protocol/session.js";
import type { Builds } from "../builds/builds.js";
import { forceRebuild } from "../builds/force.js";
import { Refusal } from "../platform/errors/refusal.js";

const JOB = ["name", "version", "target", "targetConfig", "packageConfig"] as const;
const TOOLCHAIN = ["toolchainName", "toolchainVersion"] as const;

/** Has one build done again, unless it is under way. Resolves to `false` if its tenant can no longer do it. */
export async function repeatBuild(builds: Builds, tenant: string, wanted: Omit<BuildKey, "tenant">): Promise<boolean> {
  const all = await builds.queries.allOf(tenant);
  const ofJob = all.filter((build) => !build.isArchived && JOB.every((part) => build[part] === wanted[part]));
  const build = ofJob.find((each) => TOOLCHAIN.every((part) => each[part] === wanted[part]));
  if (!build?.status || build.isForced) return ofJob.length > 0;
  try {
    await forceRebuild(builds.database, builds.buildtab, build);
    return true;
  } catch (error) {
    if (error instanceof Refusal) return false;
    throw error;
  }
}
