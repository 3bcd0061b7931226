import { readFile } from "node:fs/promises";
import path from "node:path";
import { quote } from "../build2/error.js";
import { inFile } from "../build2/file-error.js";
import type { Config } from "../config/config.js";
import { replaceFile } from "../fsops/durable.js";
import { type Manifest, valueOf } from "../manifest/manifest.js";
import { parseManifest } from "../manifest/parse.js";
import { serializeManifest } from "../manifest/serialize.js";
import { Refusal } from "../platform/errors/refusal.js";
import type { Actor } from "../site/audit/entry.js";
import { type PackageArchive, readPackageArchive } from "./package-archive.js";
import { InvalidArchive } from "./verify/verify-archive.js";

/** A submission directory whose archive is a valid package. */
export interface Submission extends PackageArchive {
  readonly request: Manifest;
  /** The archive's file name within the submission's directory. */
  readonly archive: string;
  /** The project that the manifest names, or else the package's name. */
  readonly project: string;
  readonly isSimulated: boolean;
  /** The moderator who has approved it, if it was queued. */
  readonly approver?: Actor;
}

/** Reads and verifies a submission, as every submit handler does first. An invalid package is a 400 `Refusal`. */
export async function readSubmission(directory: string, config: Config, signal?: AbortSignal): Promise<Submission> {
  const requestFile = path.join(directory, "request.manifest");
  const content = await readFile(requestFile);
  const request = inFile(requestFile, () => parseManifest(content));
  const archive = valueOf(request, "archive");
  if (!archive || archive !== path.basename(archive)) throw new Error("archive manifest value expected");
  const isSimulated = isSimulation(request);

  try {
    const limits = { maxBytes: config["package-max-unpacked-size"], maxEntries: config["package-max-entries"] };
    const verified = await readPackageArchive(path.join(directory, archive), { ...limits, signal });
    const { name, project = name } = verified.manifest;
    return { ...verified, request, archive, project, isSimulated };
  } catch (error) {
    if (!(error instanceof InvalidArchive)) throw error;
    const lines = ["package archive is not valid", error.message, error.advice, "run bpkg pkg-verify for details"];
    throw new Refusal(400, lines.filter(Boolean).join("\n  info: "));
  }
}

/** Writes `package.manifest` beside the archive, for the moderator or program that processes the submission next. */
export function savePackageManifest({ file, values }: Submission): Promise<void> {
  return replaceFile(path.join(path.dirname(file), "package.manifest"), serializeManifest(values));
}

/** Whether a request asks to simulate success. Throws a 400 `Refusal` if it asks for another outcome. */
export function isSimulation(request: Manifest): boolean {
  const simulate = valueOf(request, "simulate");
  if (simulate && simulate !== "success") throw new Refusal(400, `unrecognized simulation outcome ${quote(simulate)}`);
  return Boolean(simulate);
}
