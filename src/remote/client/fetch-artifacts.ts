import { createWriteStream, lstatSync, mkdtempSync, rmSync } from "node:fs";
import os from "node:os";
import path from "node:path";
import { pipeline } from "node:stream/promises";
import { ArchiveError, type Entry } from "../../platform/archive/entry.js";
import { extractZip } from "../../platform/archive/extract-zip.js";
import { messageOf } from "../../platform/errors/message.js";
import { UserError } from "../../platform/errors/user-error.js";
import { PathSelection } from "../files/patterns.js";
import type { ArtifactsLocation } from "../protocol.js";
import type { ServerConnection } from "./connection.js";
import type { ClientSettings } from "./settings.js";

const LIMITS = { maxBytes: 16 * 1024 ** 3, maxEntries: 1_000_000 };
const SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;

/** Holds back the signals that end this process, so that it can first tidy up, and raises one again on disposal. */
function deferSignals(): Disposable & { readonly signal: AbortSignal } {
  const interrupted = new AbortController();
  const note = (name: NodeJS.Signals): void => interrupted.abort(name);
  for (const name of SIGNALS) process.on(name, note);
  return {
    signal: interrupted.signal,
    [Symbol.dispose]() {
      for (const name of SIGNALS) process.off(name, note);
      if (interrupted.signal.aborted) process.kill(process.pid, interrupted.signal.reason);
    },
  };
}

async function download(
  connection: ServerConnection,
  from: ArtifactsLocation,
  file: string,
  signal: AbortSignal,
): Promise<void> {
  if (!/^\/[!-~]*$/.test(from.path)) throw new UserError("the server gave no valid path");
  const response = await connection.send(from.path, { signal });
  let size = 0;
  async function* measured(): AsyncGenerator<Buffer> {
    for await (const chunk of response) {
      size += chunk.length;
      if (size > from.size) break;
      yield chunk;
    }
  }
  await pipeline(measured, createWriteStream(file));
  if (size !== from.size) throw new UserError(`the archive does not have the ${from.size} bytes that were announced`);
}

/** Refuses an entry that `artifacts.include` did not ask for, so that a server cannot replace sources or git hooks. */
function checkRequested(selection: PathSelection, { name, type }: Entry): void {
  if (selection.includes(name) || (type === "directory" && selection.mayIncludeBelow(name))) return;
  throw new ArchiveError("unsafe", `archive entry ${JSON.stringify(name)} is not among artifacts.include`);
}

/** Refuses an entry that would put a directory in place of a file, or the reverse. Unpacking would fail half-way. */
function checkFits(root: string, { name, type }: Entry): void {
  let place = "";
  for (const part of name.split("/")) {
    place = path.join(place, part);
    const existing = lstatSync(path.join(root, place), { throwIfNoEntry: false });
    if (!existing) return;
    const needsDirectory = place !== name || type === "directory";
    if (existing.isDirectory() === needsDirectory) continue;
    const difference = needsDirectory ? "a directory, but a file or link" : "a file or link, but a directory";
    throw new UserError(`in the build ${place} is ${difference} here; move it away and build again`);
  }
}

/** Downloads a build's artifacts and unpacks them over the project. */
export async function fetchArtifacts(
  connection: ServerConnection,
  from: ArtifactsLocation,
  settings: ClientSettings,
): Promise<void> {
  using interruption = deferSignals();
  const { signal } = interruption;
  const scratch = mkdtempSync(path.join(os.tmpdir(), "build-cli-"));
  try {
    const archive = path.join(scratch, "artifacts.zip");
    await download(connection, from, archive, signal);
    // The archive is first unpacked into a temporary directory, so that a bad one changes nothing in the project.
    const selection = new PathSelection(settings.artifacts);
    const onEntry = (entry: Entry): void => {
      checkRequested(selection, entry);
      checkFits(settings.root, entry);
    };
    await extractZip(archive, path.join(scratch, "trial"), { ...LIMITS, onEntry, signal });
    await extractZip(archive, settings.root, LIMITS);
  } catch (error) {
    throw new UserError(`unable to fetch the artifacts: ${messageOf(error)}`);
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
}
