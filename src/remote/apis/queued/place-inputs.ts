import { chmod, copyFile } from "node:fs/promises";
import path from "node:path";
import { extractZip } from "../../../platform/archive/extract-zip.js";
import type { ServerConfig } from "../../config/server.js";
import type { RunningJob } from "../../queue/job.js";
import type { QueuedRequest } from "./request.js";

/** Puts the files that the client sent into the job's workspace, and resolves to their names there. */
export async function placeInputs(
  { request, directory, workspace, signal }: RunningJob<QueuedRequest>,
  { max_extracted_bytes: maxBytes, max_extracted_files: maxEntries }: ServerConfig["build"],
): Promise<Set<string>> {
  const names = new Set<string>();
  for (const { name, stored } of request.inputs) {
    await copyFile(path.join(directory, stored), path.join(workspace, name));
    await chmod(path.join(workspace, name), 0o644);
    names.add(name);
  }
  // The archive comes last, because the copies above would follow any links that it holds.
  if (request.stap?.archive) {
    const onEntry = ({ name }: { name: string }): void => void names.add(name);
    await extractZip(path.join(directory, request.stap.archive), workspace, { maxBytes, maxEntries, signal, onEntry });
  }
  return names;
}
