import { sha256 } from "../../fsops/sha256.js";
import { messageOf } from "../../platform/errors/message.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { EnvironmentLease } from "../../sandbox/environments/lease.js";
import { SandboxError } from "../../sandbox/options.js";
import { chownToSandboxUser } from "../../sandbox/user.js";
import { type FetchedPackage, reachableFrom, specificationOf } from "../packages/source.js";
import { covers, StepArguments } from "../recipe/arguments.js";
import type { Recipe } from "../recipe/recipe.js";
import { fingerprintOf } from "../signing/keys.js";
import type { Provenance, Resource } from "../signing/provenance.js";
import { BUILD_TYPE } from "../signing/provenance.js";
import { type EnvironmentInfo, inspectEnvironment } from "./environment-info.js";
import type { Operations } from "./operations.js";
import { BuildFailure, type BuildRequest, type Checksums } from "./request.js";
import { StepRunner } from "./steps.js";

/** A build that passed, perhaps with warnings. */
export interface SuccessfulBuild {
  readonly source: FetchedPackage;
  readonly environmentInfo: EnvironmentInfo;
  readonly provenance: Provenance;
}

interface BuildOutcome {
  /** The checksums are known only once the sources are fetched and the environment is ready. */
  readonly checksums?: Checksums | undefined;
  readonly isSkipped?: boolean;
  readonly built?: SuccessfulBuild;
}

export const checksumOf = (value: unknown): string => sha256(JSON.stringify(value));

export function checkBreakpoint(breakpoint: string | undefined, { step: steps }: Recipe): void {
  const ids = steps.map(({ id }) => id);
  if (breakpoint === undefined || ["error", "warning", "none"].includes(breakpoint)) return;
  if (ids.some((id) => covers(breakpoint, id))) return;
  throw new UserError(`unknown breakpoint ${breakpoint}; expected error, warning, none or one of ${ids.join(", ")}`);
}

const resourceOf = (source: FetchedPackage): Resource => ({
  name: specificationOf(source),
  uri: source.uri,
  digest: source.digest,
});

async function fetchSources(
  { builder, workspace, fetch }: BuildRequest,
  operations: Operations,
): Promise<FetchedPackage> {
  const root = await fetch();
  const sources = reachableFrom(root);
  for (const source of sources) operations.note(`fetched ${specificationOf(source)} from ${source.uri}`);
  await workspace.offer(sources);
  await chownToSandboxUser(workspace.sources, builder.sandbox);
  return root;
}

/** Turns a failure to prepare the environment into the status `abort`, since the package is not to blame. */
async function prepare<T>(preparation: Promise<T>): Promise<T> {
  try {
    return await preparation;
  } catch (error) {
    throw new BuildFailure("abort", `the build environment is not usable: ${messageOf(error)}`);
  }
}

function provenanceOf(
  request: BuildRequest,
  root: FetchedPackage,
  lease: EnvironmentLease,
  environmentInfo: EnvironmentInfo,
  steps: StepRunner,
  start: Date,
): Provenance {
  const { builder, machine, target, configuration } = request;
  const { recipe, environment } = machine;
  const { unsandboxed = false } = builder.sandbox;
  const system = `${environment.url === undefined ? "host " : ""}${environmentInfo.system.id} ${environmentInfo.system.version}`;
  return {
    buildDefinition: {
      buildType: BUILD_TYPE,
      externalParameters: {
        package: root.name,
        version: root.version,
        target,
        targetConfig: [...configuration.targetConfig],
        packageConfig: [...configuration.packageConfig],
      },
      internalParameters: {
        environment: { name: system, digest: { sha256: lease.digest } },
        recipe: { name: recipe.name, digest: { sha256: recipe.sha256 } },
        sandboxed: !unsandboxed,
        network: unsandboxed || machine.network,
        interactive: steps.hitBreakpoint,
        tools: environmentInfo.tools,
        prelude: recipe.prelude,
        commands: steps.commands,
      },
      resolvedDependencies: reachableFrom(root).map(resourceOf),
    },
    runDetails: {
      builder: { id: `urn:brep-ts:builder:${encodeURIComponent(builder.name)}:${fingerprintOf(builder.key)}` },
      metadata: { invocationId: request.id, startedOn: start.toISOString(), finishedOn: new Date().toISOString() },
    },
  };
}

/** Fetches the sources and runs the recipe, recording statuses and logs in `operations`. Throws only if aborted. */
export async function runBuild(request: BuildRequest, operations: Operations): Promise<BuildOutcome> {
  const { builder, machine, signal, skipIf } = request;
  const start = new Date();
  let checksums: Checksums | undefined;
  try {
    const log = operations.enter("fetch");
    log.countsWarnings = false;
    checkBreakpoint(request.breakpoint, machine.recipe);
    const root = await fetchSources(request, operations);

    const progress = { signal, onOutput: (chunk: Buffer) => log.write(chunk) };
    await using lease = await prepare(builder.environments.acquire(machine.environment, progress));
    const environmentInfo = await prepare(inspectEnvironment(lease, builder.sandbox, machine.recipe));
    for (const version of Object.values(environmentInfo.tools)) log.note(`using ${version}`);

    const workerChecksum = checksumOf([machine.recipe.sha256, lease.digest, machine.network, environmentInfo]);
    const dependencyChecksum = checksumOf([reachableFrom(root).map(resourceOf), request.configuration]);
    checksums = { workerChecksum, dependencyChecksum };
    if (skipIf?.workerChecksum === workerChecksum && skipIf.dependencyChecksum === dependencyChecksum) {
      return { checksums, isSkipped: true };
    }

    const stepArguments = new StepArguments(request.configuration, machine.recipe, root);
    for (const note of stepArguments.notes()) log.note(`note: ${note}`);
    const steps = new StepRunner(request, lease, operations, root, stepArguments);
    await steps.run();
    const provenance = provenanceOf(request, root, lease, environmentInfo, steps, start);
    return { checksums, built: { source: root, environmentInfo, provenance } };
  } catch (error) {
    signal.throwIfAborted();
    const isPackagesFault = error instanceof UserError && !(error instanceof SandboxError);
    const status = error instanceof BuildFailure ? error.status : isPackagesFault ? "error" : "abort";
    operations.fail(status, messageOf(error));
    // An aborted build says nothing about the package. Leaving out its checksums keeps a rebuild from being skipped.
    return { checksums: status === "abort" ? undefined : checksums };
  }
}
