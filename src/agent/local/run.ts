import { randomUUID } from "node:crypto";
import path from "node:path";
import { messageOf } from "../../platform/errors/message.js";
import { artifactName, makeArtifact } from "../build/artifact.js";
import { runBuild, type SuccessfulBuild } from "../build/build.js";
import { collectDistributions } from "../build/distributions.js";
import { Operations } from "../build/operations.js";
import type { BuildRequest } from "../build/request.js";
import { mebibytes } from "../config.js";
import { type FetchedPackage, labelOf, reachableFrom } from "../packages/source.js";
import type { PackageSetup } from "./configurations.js";
import type { Output } from "./output.js";
import type { Plan } from "./plan.js";
import type { LocalPackage } from "./project.js";
import { hasPassed, type PackageResult, type Progress } from "./report.js";

interface LocalRun {
  readonly plan: Plan;
  readonly setups: ReadonlyMap<LocalPackage, PackageSetup>;
  readonly fetched: ReadonlyMap<LocalPackage, Promise<FetchedPackage>>;
  /** What the builds have in common. */
  readonly common: Omit<BuildRequest, "id" | "fetch" | keyof PackageSetup>;
  readonly output: Output;
  readonly progress: Progress;
  /** Whether to skip all remaining packages after the first failure. */
  readonly failFast: boolean;
}

async function saveArtifact({ common, output }: LocalRun, built: SuccessfulBuild, operations: Operations) {
  const { builder, workspace, signal } = common;
  try {
    const directory = path.join(workspace.directory, "artifacts");
    const artifact = await makeArtifact(builder, workspace, built, directory, signal);
    const packages = path.join(directory, `${built.source.name}.packages`);
    const distributions = await collectDistributions(builder, workspace, built, packages, operations);
    if (distributions.length > 0) await output.savePackages(built.source.name, packages);
    return artifact && (await output.saveArtifact(artifact));
  } catch (error) {
    signal.throwIfAborted();
    operations.fail("error", `unable to save the artifact: ${messageOf(error)}`);
    return undefined;
  }
}

async function buildOne(
  run: LocalRun,
  each: LocalPackage,
  setup: PackageSetup,
  fetched: Promise<FetchedPackage>,
): Promise<PackageResult> {
  const { common, output, progress } = run;
  const start = performance.now();
  const logLimit = mebibytes(common.builder.limits["log-mib"]);
  const operations = new Operations(logLimit, common.machine.recipe.warnings, progress.begin(labelOf(each)));
  const onBreakpoint = (lines: readonly string[]): void => {
    for (const line of lines) progress.note(line);
  };
  const request = { ...common, ...setup, id: randomUUID(), fetch: () => fetched, onBreakpoint };
  const { built } = await runBuild(request, operations);
  if (built) common.workspace.retain(reachableFrom(built.source));
  const artifact = built && (await saveArtifact(run, built, operations));

  const { status, failed } = operations;
  const log = await output.saveLog(each.manifest.name, operations.results());
  const seconds = (performance.now() - start) / 1000;
  const result = { package: labelOf(each), status, seconds, cause: failed && `in ${failed.name}`, log, artifact };
  progress.end(result, failed);
  return result;
}

/** Builds the plan's packages in order. After an interruption, the rest count as skipped. */
export async function buildPlan(run: LocalRun): Promise<PackageResult[]> {
  const { plan, setups, fetched, common, output, progress } = run;
  const results: PackageResult[] = [];
  const failures: LocalPackage[] = [];
  const skip = (each: LocalPackage, cause: string): PackageResult => ({
    package: labelOf(each),
    status: "skipped",
    cause,
  });

  const buildOrSkip = async (each: LocalPackage): Promise<PackageResult> => {
    const [setup, source] = [setups.get(each), fetched.get(each)];
    if (common.signal.aborted || !setup || !source) return skip(each, "interrupted");
    const { name, version } = each.manifest;
    await output.removeEarlier(
      name,
      `${artifactName(name, version.text, common.target, common.machine.environmentInfo)}.tar.gz`,
    );
    const blocker = failures.find((failure) => run.failFast || plan.needs(each).includes(failure));
    if (blocker) {
      const result = skip(each, `${blocker.manifest.name} failed`);
      progress.begin(labelOf(each));
      progress.end(result);
      return result;
    }
    const result = await buildOne(run, each, setup, source).catch((error) => {
      if (!common.signal.aborted) throw error;
      return skip(each, "interrupted");
    });
    if (!hasPassed(result)) failures.push(each);
    return result;
  };
  for (const each of plan.packages) results.push(await buildOrSkip(each));
  return results;
}
