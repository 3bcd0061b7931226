import { statSync } from "node:fs";
import { rm } from "node:fs/promises";
import path from "node:path";
import { extractZip } from "../../../platform/archive/extract-zip.js";
import { Refusal } from "../../../platform/errors/refusal.js";
import type { Exchange } from "../../../platform/http/exchange.js";
import type { ServerConfig } from "../../config/server.js";
import { resolveWithin } from "../../files/resolve-within.js";
import { readUpload } from "../../http/upload.js";
import type { JobDraft } from "../../queue/job-queue.js";
import { checkMakeArguments, isMake } from "./make-arguments.js";
import { type CommandRequest, parseMetadata } from "./metadata.js";

function isDirectory(file: string): boolean {
  try {
    return statSync(file).isDirectory();
  } catch {
    return false;
  }
}

/** Reads a command build's request, unpacks its source into the workspace, and checks the two against each other. */
export async function receiveCommand(
  exchange: Exchange,
  { directory, workspace, slot }: JobDraft,
  build: ServerConfig["build"],
  signal: AbortSignal,
): Promise<CommandRequest> {
  const requests: CommandRequest[] = [];
  const { files } = await readUpload(exchange, {
    directory,
    slot,
    maxBytes: build.max_upload_bytes,
    flush: false,
    onParameter: ({ name, value = "" }) => name === "metadata" && requests.push(parseMetadata(value, build)),
  });
  const [request] = requests;
  const [source] = files;
  if (!request || requests.length > 1) throw new Refusal(400, "expected one part named metadata");
  if (source?.parameter !== "source" || files.length > 1) throw new Refusal(400, "expected one file, named source");

  const archive = path.join(directory, source.stored);
  await extractZip(archive, workspace, {
    maxBytes: build.max_extracted_bytes,
    maxEntries: build.max_extracted_files,
    signal,
  });
  await rm(archive);

  const tree = { root: workspace };
  const cwd = resolveWithin(tree, request.cwd);
  if (cwd === undefined || !isDirectory(path.join(workspace, cwd))) {
    throw new Refusal(400, `cwd ${request.cwd} is not a directory of the source tree`);
  }
  if (isMake(request.command, request.program)) checkMakeArguments(tree, cwd, request.args, request.env);
  return { ...request, cwd };
}
