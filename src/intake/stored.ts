import { readFile } from "node:fs/promises";
import path from "node:path";
import { hasCode } from "../fsops/system-error.js";
import { type Manifest, ManifestError, valueOf } from "../manifest/manifest.js";
import { parseManifest } from "../manifest/parse.js";
import { OVERRIDES_FILE, parseResult, REQUEST_FILE, RESULT_FILE, type Result } from "./result.js";

/** The contents of `request.manifest` and, for a CI request, of `overrides.manifest`. */
export interface RequestManifests {
  readonly request: Manifest;
  readonly overrides?: Manifest | undefined;
}

/** Resolves to `undefined` if there is no such file. A handler may remove or replace anything in its directory. */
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
  // A client may name its archive `overrides.manifest`. That file is no manifest, and may be too large to read.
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
