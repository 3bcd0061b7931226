import { type BuildKey, buildKeyProblem, formatBuildKey } from "../../build2/protocol/session.js";

// A check's `external_id` says what its "Re-run" button does.

/** Builds everything again, as does any ID that names no build. */
export const RERUN_ALL = "all";
/** Does nothing. "Re-run failed checks" also asks for the conclusion, which must not repeat the builds that passed. */
export const RERUN_NOTHING = "none";

export const idOfBuild = (build: BuildKey): string => formatBuildKey({ ...build, tenant: "" });

export function buildOfId(id: string): Omit<BuildKey, "tenant"> | undefined {
  const [, name = "", version = "", target = "", targetConfig = "", packageConfig = "", ...toolchain] = id.split("/");
  const [toolchainName = "", toolchainVersion = ""] = toolchain;
  const build = { name, version, target, targetConfig, packageConfig, toolchainName, toolchainVersion };
  return buildKeyProblem({ ...build, tenant: "" }) ? undefined : build;
}
