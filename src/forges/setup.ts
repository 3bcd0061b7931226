import type { Config } from "../config/config.js";
import { isError, type Problem } from "../config/problem.js";
import { type AdapterEntry, configuredAdapters } from "./adapters.js";

/** Finds what keeps one forge from working, without calling it. */
export async function setupProblems(config: Config, { load }: AdapterEntry): Promise<Problem[]> {
  const problems = (["ci-data", "build-config"] as const)
    .filter((name) => config[name] === undefined)
    .map((name) => config.problem(name, "it must be set to build a forge's commits"));
  if (config["ci-handler"] !== "builtin:load")
    problems.push(config.problem("ci-handler", "it must be builtin:load to build a forge's commits"));
  return [...problems, ...(await (await load()).check(config))];
}

/** The configured forges whose set-up has no error. */
export async function usableAdapters(config: Config): Promise<AdapterEntry[]> {
  const usable: AdapterEntry[] = [];
  for (const entry of configuredAdapters(config))
    if (!(await setupProblems(config, entry)).some(isError)) usable.push(entry);
  return usable;
}
