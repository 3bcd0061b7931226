import { readFile } from "node:fs/promises";
import path from "node:path";
import { hasCode } from "../errors/inspect.js";
import { type Manifest, ManifestError, valueOf } from "../manifest/manifest.js";
import { parseManifest } from "../manifest/parse.js";
import { OVERRIDES_FILE, parseResult, REQUEST_FILE, RESULT_FILE, type Result } from "./result.js";

/** A request's manifests. */
export interface RequestManifests {
  readonly request: Manifest;
  readonly overrides?: Manifest | undefined;
}

/** A handler owns its directory, so any file may be missing or changed. */
function readIfFile(file: string): Promise<Buffer | undefined> {
  return readFile(file).catch((error) => {
    if (hasCode(error, "ENOENT", "ENOTDIR", "EISDIR")) return undefined;
    throw error;
  });
}

async function readIfIntact(file: string): Promise<Manifest | undefined> {
  const content = await readIfFile(file);
  try {
    return content && parseManifest(content);
  } catch (error) {
    if (error instanceof ManifestError) return undefined;
    throw error;
  }
}

export async function readStoredRequest(directory: string): Promise<RequestManifests> {
  const request = (await readIfIntact(path.join(directory, REQUEST_FILE))) ?? [];
  // An archive may have that name too, and any size.
  if (valueOf(request, "archive") === OVERRIDES_FILE) return { request };
  return { request, overrides: await readIfIntact(path.join(directory, OVERRIDES_FILE)) };
}

export async function readStoredResult(directory: string): Promise<Result | undefined> {
  const content = await readIfFile(path.join(directory, RESULT_FILE));
  try {
    return content && parseResult(content);
  } catch {
    return undefined;
  }
}
