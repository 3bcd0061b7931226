import { createHash } from "node:crypto";
import { writeFile } from "node:fs/promises";
import path from "node:path";
import type { Router } from "express";
import { Refusal } from "../../../platform/errors/refusal.js";
import { UserError } from "../../../platform/errors/user-error.js";
import { lastValue } from "../../../platform/http/parameters.js";
import type { ServerConfig } from "../../config/server.js";
import { type BuildUpload, removeUploads } from "../../http/upload.js";
import type { JobDirectories, JobOutcome, RemoteJob, RunningJob } from "../../queue/job.js";
import { checkHidden } from "../build-sandbox.js";
import { openHostEnvironments } from "../guests.js";
import type { JobApi, JobApiContext, RequestReader } from "../job-api.js";
import { guestDefinition } from "./guest-builder.js";
import { probeToolchain } from "./probe.js";
import { RegistryRepositories } from "./repositories.js";
import { parsePolicy } from "./request.js";
import { type ImageRequest, type ImageResult, type ImageService, runImageBuild } from "./run.js";
import { checkSecrets, keptSecretIds, readKeptSecrets, type Secrets, sentSecrets } from "./secrets.js";
import { imageSettings } from "./settings.js";
import { builderDirectory, findDockerfile, hashLockfiles, unpackSource } from "./source.js";
import { acceptPasswords, tokenRoutes } from "./token-routes.js";
import { TokenIssuer } from "./tokens.js";

function sourceOf({ files }: BuildUpload): ImageRequest["source"] {
  const [file, second] = files;
  if (second || (file && file.parameter !== "source"))
    throw new Refusal(400, 'an image build takes one file, "source"');
  return file && { stored: file.stored, sha256: file.sha256 };
}

/** Hypeman's build API. It builds an image from a source tarball and a Dockerfile, and pushes it to the registry. */
class ImageApi implements JobApi<ImageRequest, ImageResult> {
  readonly kind = "image";
  readonly resumable = true;
  /** A tenant may pull an image only while its job is stored, so a `DELETE` that comes too late must not remove it. */
  readonly removable = false;
  readonly reader: RequestReader<ImageRequest> = {
    requestDescription: "image builds, which have a source file or a dockerfile",
    recognizes: ({ files, parameters }) =>
      files.some(({ parameter }) => parameter === "source") || parameters.some(({ name }) => name === "dockerfile"),
    accept: (upload, job, tenant) => this.accept(upload, job, tenant),
  };
  readonly openRouter?: Router;
  readonly router?: Router;
  /** The secrets that were sent with each unfinished job, by the job's id. */
  private readonly sent = new Map<string, Secrets>();

  constructor(
    private readonly config: ServerConfig,
    private readonly service: ImageService,
  ) {
    const { issuer, repositories, settings } = service;
    if (!issuer) return;
    this.openRouter = acceptPasswords();
    this.router = tokenRoutes(issuer, repositories, settings.tokens?.base_publishers ?? []);
  }

  async run(job: RunningJob<ImageRequest>): Promise<JobOutcome<ImageResult>> {
    const { source, dockerfile, sentSecrets, keptSecrets } = job.request;
    const sent = this.sent.get(job.id);
    if (!sent && sentSecrets.length > 0) {
      throw new UserError(
        "the server restarted, and the secrets that came with the build were only in memory: send it again",
      );
    }
    const secrets = await this.allSecrets(job.tenant, keptSecrets, sent ?? new Map());
    await unpackSource(job, source?.stored, this.config.build);
    if (dockerfile !== undefined) await writeFile(path.join(builderDirectory(job), "Dockerfile"), dockerfile);
    const dockerfilePath = dockerfile === undefined ? `/work/context/${findDockerfile(job)}` : "/work/Dockerfile";
    return runImageBuild(job, dockerfilePath, secrets, this.service);
  }

  release({ id, directory }: JobDirectories): Promise<void> {
    this.sent.delete(id);
    return removeUploads(directory);
  }

  describe({ request: { policy }, outcome }: RemoteJob<ImageRequest, ImageResult>): Record<string, unknown> {
    return { cache_scope: policy.cacheScope, network_mode: policy.network, ...outcome?.result };
  }

  private async accept(upload: BuildUpload, job: JobDirectories, tenant: string): Promise<ImageRequest> {
    const policy = parsePolicy(upload, this.service.settings, this.config.build.timeouts);
    const source = sourceOf(upload);
    const dockerfile = lastValue(upload.parameters, "dockerfile") || undefined;
    const [sent, keptSecrets] = [sentSecrets(upload), keptSecretIds(upload)];
    await this.allSecrets(tenant, keptSecrets, sent);
    await unpackSource(job, source?.stored, this.config.build);
    if (dockerfile === undefined) findDockerfile(job);
    const lockfiles = await hashLockfiles(job);
    this.sent.set(job.id, sent);
    const dockerfileHash = dockerfile && createHash("sha256").update(dockerfile).digest("hex");
    return { policy, source, sentSecrets: [...sent.keys()], keptSecrets, lockfiles, dockerfileHash, dockerfile };
  }

  private async allSecrets(tenant: string, keptIds: readonly string[], sent: Secrets): Promise<Secrets> {
    return checkSecrets(
      new Map([...(await readKeptSecrets(this.service.settings.secrets_dir, tenant, keptIds)), ...sent]),
    );
  }
}

export async function openImageApi(context: JobApiContext): Promise<JobApi> {
  const { config, queue, log } = context;
  const settings = imageSettings(config);
  checkHidden(config, [settings.secrets_dir, settings.tokens?.key_path]);
  const issuer = settings.tokens && new TokenIssuer(settings.tokens);
  const toolchain = await probeToolchain(config.build.workspace_root, settings);
  const guests =
    settings.isolation === "vm" ? await openHostEnvironments(context, guestDefinition(settings), "images") : undefined;
  const where = guests ? `${toolchain.driver}, in a guest` : toolchain.driver;
  log.info(`images are built by ${toolchain.version} (${where}) and pushed to ${settings.registry.origin}`);
  if (!issuer) log.warning("without [images.tokens], whoever reaches the registry can read every tenant's images");
  return new ImageApi(config, {
    settings,
    maxDiskBytes: config.build.max_disk_bytes,
    toolchain,
    guests,
    issuer,
    repositories: new RegistryRepositories(queue.store, settings),
  });
}
