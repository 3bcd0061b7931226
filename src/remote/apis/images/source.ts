import { createReadStream, existsSync, lstatSync, mkdirSync } from "node:fs";
import path from "node:path";
import { sha256Of } from "../../../fsops/sha256.js";
import { extractTar } from "../../../platform/archive/extract-tar.js";
import { Refusal } from "../../../platform/errors/refusal.js";
import type { ServerConfig } from "../../config/server.js";
import type { JobDirectories } from "../../queue/job.js";

const DOCKERFILE_NAMES = ["Dockerfile", "Containerfile"];
const LOCKFILES = [
  ...["package-lock.json", "yarn.lock", "pnpm-lock.yaml", "requirements.txt", "poetry.lock", "Pipfile.lock", "uv.lock"],
  ...["go.sum", "Cargo.lock", "Gemfile.lock", "composer.lock", "conan.lock", "vcpkg.json", "repositories.manifest"],
];

/** The part of a job's workspace that the builder sees, as `/work`. */
export const builderDirectory = ({ workspace }: Pick<JobDirectories, "workspace">): string =>
  path.join(workspace, "builder");
const contextOf = (job: JobDirectories): string => path.join(builderDirectory(job), "context");

/** Unpacks the source as the build context. It does nothing if that was done when the request was checked. */
export async function unpackSource(
  job: JobDirectories & { signal?: AbortSignal },
  stored: string | undefined,
  { max_extracted_bytes: maxBytes, max_extracted_files: maxEntries }: ServerConfig["build"],
): Promise<void> {
  const context = contextOf(job);
  if (existsSync(context)) return;
  mkdirSync(context, { recursive: true });
  if (stored === undefined) return;
  // Links may point anywhere: they are followed only in the builder's container, and in the image.
  await extractTar(path.join(job.directory, stored), context, {
    maxBytes,
    maxEntries,
    links: "any",
    signal: job.signal,
  });
}

const entryOf = (job: JobDirectories, name: string) =>
  lstatSync(path.join(contextOf(job), name), { throwIfNoEntry: false });

/** The name of the source's own Dockerfile. */
export function findDockerfile(job: JobDirectories): string {
  const name = DOCKERFILE_NAMES.find((dockerfilePath) => entryOf(job, dockerfilePath)?.isDirectory() === false);
  if (!name) throw new Refusal(400, "no Dockerfile: put one at the top of the source, or send it as dockerfile");
  return name;
}

/** The digests of the lock files at the top of the source, by name. */
export async function hashLockfiles(job: JobDirectories): Promise<Record<string, string>> {
  const hashes: Record<string, string> = {};
  for (const name of LOCKFILES.filter((lockfile) => entryOf(job, lockfile)?.isFile())) {
    hashes[name] = `sha256:${await sha256Of(createReadStream(path.join(contextOf(job), name)))}`;
  }
  return hashes;
}
