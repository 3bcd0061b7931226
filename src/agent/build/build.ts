import { messageOf } from "../../platform/errors/message.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { EnvironmentLease } from "../../sandbox/environments/lease.js";
import { SandboxError } from "../../sandbox/options.js";
import { chownToSandboxUser } from "../../sandbox/user.js";
import { Auxiliaries } from "../auxiliary/auxiliaries.js";
import { CompilerCache } from "../cache/compiler.js";
import { findCompilers } from "../cache/compilers.js";
import { type FetchedPackage, labelOf, reachableFrom, specificationOf } from "../packages/source.js";
import { covers, StepArguments } from "../recipe/arguments.js";
import type { Recipe } from "../recipe/recipe.js";
import { fingerprintOf } from "../signing/keys.js";
import type { AuxiliaryRecord, CachesRecord, Provenance, Resource } from "../signing/provenance.js";
import { BUILD_TYPE } from "../signing/provenance.js";
import type { Builder } from "./builder.js";
import { checksumOf } from "./checksum.js";
import { type EnvironmentInfo, inspectEnvironment } from "./environment-info.js";
import { guestIdentity, isolationOf, withGuestSize } from "./guest.js";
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

/** Returns the builder as one build's steps see it, with its share of the cores, compiler cache and network. */
function builderFor(
  { builder, machine }: BuildRequest,
  jobs: () => number,
  cache: CompilerCache | undefined,
  auxiliaries: Auxiliaries | undefined,
): Builder {
  return {
    ...builder,
    sandbox: { ...builder.sandbox, network: machine.network, ...cache?.sandbox, ...auxiliaries?.sandbox },
    get jobs() {
      return jobs();
    },
  };
}

async function startAuxiliaries({ builder, machine, auxiliaries = [], signal }: BuildRequest, operations: Operations) {
  if (auxiliaries.length === 0) return undefined;
  if (machine.network) operations.note("note: the host's network is left out, as this build has auxiliary machines");
  return Auxiliaries.start(builder, auxiliaries, signal, (text) => operations.note(text));
}

/** Runs the steps, and resolves to what they took from the compiler cache. A build that fails adds to the cache too. */
async function runSteps(steps: StepRunner, cache: CompilerCache | undefined, operations: Operations) {
  const [outcome] = await Promise.allSettled([steps.run()]);
  const record = await cache?.finish();
  if (record && record.hits + record.misses > 0) {
    operations.note(
      `took ${record.hits} of ${record.hits + record.misses} compilations from the cache of ${record.reference}`,
    );
  }
  if (outcome.status === "rejected") throw outcome.reason;
  return record;
}

function provenanceOf(
  request: BuildRequest,
  root: FetchedPackage,
  lease: EnvironmentLease,
  environmentInfo: EnvironmentInfo,
  steps: StepRunner,
  { caches, auxiliaries }: { caches: CachesRecord; auxiliaries: AuxiliaryRecord[] | undefined },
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
        ...isolationOf(lease, builder.sandbox),
        network: unsandboxed || (machine.network && !auxiliaries),
        interactive: steps.hitBreakpoint,
        tools: environmentInfo.tools,
        prelude: recipe.prelude,
        commands: steps.commands,
        auxiliaries,
        caches,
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
  using share = builder.cores.join();
  try {
    const log = operations.enter("fetch");
    log.countsWarnings = false;
    checkBreakpoint(request.breakpoint, machine.recipe);
    const root = await fetchSources(request, operations);
    const scope = await request.caches?.compilerScopeOf(root);
    for (const location of request.caches?.sources ?? []) log.note(`took files of ${location} from the cache`);

    const progress = { signal, onOutput: (chunk: Buffer) => log.write(chunk) };
    const environment = withGuestSize(machine.environment, share, builder.sandbox);
    await using lease = await prepare(builder.environments.acquire(environment, progress));
    const [environmentInfo, compilers] = await prepare(
      Promise.all([
        inspectEnvironment(lease, builder.sandbox, machine.recipe),
        scope && findCompilers(lease, builder.sandbox),
      ]),
    );
    for (const version of Object.values(environmentInfo.tools)) log.note(`using ${version}`);
    if (lease.guest) log.note(`using a guest with Linux ${lease.guest.kernel.release}`);

    const system = [machine.recipe.sha256, lease.digest, machine.network, environmentInfo, ...guestIdentity(lease)];
    const services = (request.auxiliaries ?? []).map(({ label, machine }) => [label, machine.header.id]);
    const workerChecksum = checksumOf([...system, ...services]);
    // Where bpkg chooses among versions, a newly published older one can change its choice.
    const others = root.otherVersions.map(labelOf);
    const dependencyChecksum = checksumOf([reachableFrom(root).map(resourceOf), request.configuration, ...others]);
    checksums = { workerChecksum, dependencyChecksum };
    if (skipIf?.workerChecksum === workerChecksum && skipIf.dependencyChecksum === dependencyChecksum) {
      return { checksums, isSkipped: true };
    }

    await using auxiliaries = await startAuxiliaries(request, operations);
    const stepArguments = new StepArguments(request.configuration, machine.recipe, root, auxiliaries?.settings);
    for (const note of stepArguments.notes()) log.note(`note: ${note}`);
    if (typeof compilers === "string") log.note(`note: compilations are not cached: ${compilers}`);
    const cache =
      scope && typeof compilers === "object"
        ? await CompilerCache.open(scope, checksumOf(system), compilers, request.workspace)
        : undefined;
    const steps = new StepRunner(
      {
        ...request,
        builder: builderFor(request, () => lease.guest?.cpus ?? share.nextStep(), cache, auxiliaries),
        signal: auxiliaries?.signal ?? signal,
      },
      lease,
      operations,
      root,
      stepArguments,
    );
    const compiler = await runSteps(steps, cache, operations).catch(
      (error) => auxiliaries?.blame(error) ?? Promise.reject(error),
    );
    const caches = request.caches && { sources: [...request.caches.sources], compiler };
    const provenance = provenanceOf(
      request,
      root,
      lease,
      environmentInfo,
      steps,
      { caches, auxiliaries: auxiliaries?.records },
      start,
    );
    return { checksums, built: { source: root, environmentInfo, provenance } };
  } catch (error) {
    signal.throwIfAborted();
    const isPackagesFault = error instanceof UserError && !(error instanceof SandboxError);
    const status = error instanceof BuildFailure ? error.status : isPackagesFault ? "error" : "abort";
    if (error instanceof BuildFailure && error.details) operations.note(error.details);
    operations.fail(status, messageOf(error));
    // An aborted build says nothing about the package. Leaving out its checksums keeps a rebuild from being skipped.
    return { checksums: status === "abort" ? undefined : checksums };
  }
}
