import { randomUUID } from "node:crypto";
import path from "node:path";
import { messageOf } from "../../platform/errors/message.js";
import { artifactName, makeArtifact } from "../build/artifact.js";
import { type Product, runBuild } from "../build/build.js";
import { Operations } from "../build/operations.js";
import type { BuildRequest } from "../build/request.js";
import { mebibytes } from "../config.js";
import { reachableFrom, type Source } from "../packages/source.js";
import type { Output } from "./output.js";
import type { Plan } from "./plan.js";
import type { LocalPackage } from "./project.js";
import { hasPassed, type Progress, type Verdict } from "./report.js";

export interface LocalRun {
  readonly plan: Plan;
  readonly fetched: ReadonlyMap<LocalPackage, Promise<Source>>;
  /** What the builds have in common. */
  readonly common: Omit<BuildRequest, "id" | "fetch">;
  readonly output: Output;
  readonly progress: Progress;
  /** Skips everything after the first failure. */
  readonly failFast: boolean;
}

export const labelOf = ({ manifest }: LocalPackage): string => `${manifest.name}/${manifest.version.text}`;

async function saveArtifact({ common, output }: LocalRun, product: Product, operations: Operations) {
  const { builder, workspace, signal } = common;
  try {
    const artifact = await makeArtifact(
      builder,
      workspace,
      product,
      path.join(workspace.directory, "artifacts"),
      signal,
    );
    return artifact && (await output.saveArtifact(artifact));
  } catch (error) {
    signal.throwIfAborted();
    operations.fail("error", `unable to save the artifact: ${messageOf(error)}`);
    return undefined;
  }
}

async function buildOne(run: LocalRun, each: LocalPackage, fetched: Promise<Source>): Promise<Verdict> {
  const { common, output, progress } = run;
  const start = performance.now();
  const logLimit = mebibytes(common.builder.limits["log-mib"]);
  const operations = new Operations(logLimit, common.machine.recipe.warnings, progress.begin(labelOf(each)));
  const onBreakpoint = (lines: readonly string[]): void => {
    for (const line of lines) progress.note(line);
  };
  const { product } = await runBuild({ ...common, id: randomUUID(), fetch: () => fetched, onBreakpoint }, operations);
  if (product) common.workspace.retain(reachableFrom(product.source));
  const artifact = product && (await saveArtifact(run, product, operations));

  const { status, failed } = operations;
  const log = await output.saveLog(each.manifest.name, operations.results());
  const seconds = (performance.now() - start) / 1000;
  const verdict = { package: labelOf(each), status, seconds, cause: failed && `in ${failed.name}`, log, artifact };
  progress.end(verdict, failed);
  return verdict;
}

/** Builds the plan's packages in order. After an interruption, the rest count as skipped. */
export async function buildPlan(run: LocalRun): Promise<Verdict[]> {
  const { plan, fetched, common, output, progress } = run;
  const verdicts: Verdict[] = [];
  const failures: LocalPackage[] = [];
  const skip = (each: LocalPackage, cause: string): Verdict => ({ package: labelOf(each), status: "skipped", cause });

  const verdictOn = async (each: LocalPackage): Promise<Verdict> => {
    const source = fetched.get(each);
    if (common.signal.aborted || !source) return skip(each, "interrupted");
    const { name, version } = each.manifest;
    await output.forget(name, `${artifactName(name, version.text, common.target, common.machine.survey)}.tar.gz`);
    const blocker = failures.find((failure) => run.failFast || plan.needs(each).includes(failure));
    if (blocker) {
      const verdict = skip(each, `${blocker.manifest.name} failed`);
      progress.begin(labelOf(each));
      progress.end(verdict);
      return verdict;
    }
    const verdict = await buildOne(run, each, source).catch((error) => {
      if (!common.signal.aborted) throw error;
      return skip(each, "interrupted");
    });
    if (!hasPassed(verdict)) failures.push(each);
    return verdict;
  };
  for (const each of plan.packages) verdicts.push(await verdictOn(each));
  return verdicts;
}
