import path from "node:path";
import { escapeControls } from "../../../platform/log/sinks.js";
import { AllowList } from "../../../platform/net/allow-list.js";
import type { Environments } from "../../../sandbox/environments/environments.js";
import { IdMapping } from "../../../sandbox/id-mapping.js";
import type { JobOutcome, RunningJob } from "../../queue/job.js";
import type { Builder } from "./builder.js";
import { ContainerBuilder } from "./container-builder.js";
import { openGateway } from "./gateway/gateway.js";
import type { ProxyRules } from "./gateway/proxy.js";
import { GuestBuilder, guestDefinition } from "./guest-builder.js";
import { type BaseImages, ImageBuild, StepFailure } from "./image-build.js";
import type { Toolchain } from "./probe.js";
import { Redactor } from "./redactor.js";
import { buildRepository, cacheRepository, type RegistryRepositories } from "./repositories.js";
import type { BuildPolicy } from "./request.js";
import type { Secrets } from "./secrets.js";
import type { ImageSettings } from "./settings.js";
import { builderDirectory } from "./source.js";
import type { TokenIssuer } from "./tokens.js";

/** An accepted request, as it is stored. */
export interface ImageRequest {
  readonly policy: BuildPolicy;
  readonly source: { readonly stored: string; readonly sha256: string } | undefined;
  /** The ids of the secrets that came with the request. Their values are never stored. */
  readonly sentSecrets: readonly string[];
  /** The ids of the secrets to read from `secrets_dir`. */
  readonly keptSecrets: readonly string[];
  readonly lockfiles: Readonly<Record<string, string>>;
  readonly dockerfileHash: string | undefined;
  readonly dockerfile: string | undefined;
}

/** These fields appear unchanged in the build's JSON, so they have the API's names. */
export interface ImageResult {
  readonly image_ref: string;
  readonly image_digest: string;
  readonly provenance: Readonly<Record<string, unknown>>;
}

export interface ImageService {
  readonly settings: ImageSettings;
  readonly maxDiskBytes: number;
  readonly toolchain: Toolchain;
  /** Is set if images are built in a guest. */
  readonly guests: Environments | undefined;
  readonly issuer: TokenIssuer | undefined;
  readonly repositories: RegistryRepositories;
}

function networkOf({ network, domains }: BuildPolicy, { pull_from, egress, registry }: ImageSettings): ProxyRules {
  const lists = network === "egress" ? [egress, ...(domains.length > 0 ? [domains] : [])] : [];
  return { pullFrom: new AllowList(pull_from), egress: lists.map((entries) => new AllowList(entries)), registry };
}

function provenanceOf({ source, lockfiles, dockerfileHash }: ImageRequest, base: BaseImages, { version }: Toolchain) {
  return {
    base_image_digest: base.digest,
    base_images: base.all,
    source_hash: source && `sha256:${source.sha256}`,
    dockerfile_hash: dockerfileHash && `sha256:${dockerfileHash}`,
    lockfile_hashes: lockfiles,
    toolchain_version: version,
    buildkit_version: version,
    timestamp: new Date().toISOString(),
  };
}

/** Calls `use` with a builder of the configured kind, which reaches the gateway at `socket` and ends with the call. */
async function withBuilder<Result>(
  job: RunningJob<ImageRequest>,
  socket: string,
  { settings, maxDiskBytes, toolchain, guests }: ImageService,
  use: (builder: Builder) => Promise<Result>,
): Promise<Result> {
  const setup = { directory: builderDirectory(job), settings, driver: toolchain.driver };
  if (guests) {
    await using lease = await guests.acquire(guestDefinition(settings, job.request.policy.cpus), {
      signal: job.signal,
    });
    return await use(await GuestBuilder.open(setup, lease, socket, maxDiskBytes));
  }
  using ids = await IdMapping.open();
  try {
    return await use(await ContainerBuilder.open(setup, ids, socket));
  } finally {
    await ids.remove(setup.directory);
  }
}

/** Builds the context in the job's workspace and pushes the image. */
export async function runImageBuild(
  job: RunningJob<ImageRequest>,
  dockerfilePath: string,
  secrets: Secrets,
  service: ImageService,
): Promise<JobOutcome<ImageResult>> {
  const { settings, maxDiskBytes, toolchain, issuer, repositories } = service;
  const { id, tenant, request, log, signal } = job;
  const { policy } = request;
  const cache = policy.cacheScope && cacheRepository(tenant, policy.cacheScope, request.lockfiles);
  // While the client's code runs, it can push only to the cache. The image's repository becomes writable afterwards.
  let writable = cache;
  const gateway = path.join(job.workspace, "gateway");
  const notes = new Redactor(secrets.values());
  await using _gateway = await openGateway(gateway, {
    registry: {
      url: settings.registry,
      issuer,
      buildId: id,
      mayPull: (name) => repositories.mayPull(tenant, name),
      mayPush: (name) => name === writable,
    },
    network: networkOf(policy, settings),
    note: (text) => log.writeNotice(escapeControls(`${notes.push(Buffer.from(text))}${notes.end()}`)),
  });
  return await withBuilder(job, gateway, service, async (builder) => {
    const build = new ImageBuild({
      builder,
      policy,
      processes: settings.processes,
      diskBytes: maxDiskBytes,
      secrets,
      log,
      signal,
    });
    try {
      await build.build(dockerfilePath, cache);
      const provenance = provenanceOf(request, await build.baseImages(), toolchain);
      await job.setStatus("pushing");
      writable = buildRepository(id);
      const image_digest = await build.push(writable);
      return { exitCode: 0, result: { image_ref: `${settings.registry.host}/${writable}`, image_digest, provenance } };
    } catch (error) {
      if (error instanceof StepFailure) return { exitCode: error.exitCode, error: error.message };
      throw error;
    }
  });
}
