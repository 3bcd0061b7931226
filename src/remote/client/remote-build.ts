import { fstatSync } from "node:fs";
import path from "node:path";
import { UserError } from "../../platform/errors/user-error.js";
import { SCHEMA_VERSION } from "../config/values.js";
import { selectFiles } from "../files/select-files.js";
import { ServerConnection } from "./connection.js";
import { printMessage, relayEvents } from "./relay-events.js";
import { type Flags, loadClientSettings } from "./settings.js";
import { startBuild } from "./upload.js";

/** Whether stdout and stderr go to the same place, as on a terminal. Only then does their relative order matter. */
function outputsShareDestination(): boolean {
  const [stdout, stderr] = [fstatSync(1, { bigint: true }), fstatSync(2, { bigint: true })];
  return stdout.ino !== 0n && stdout.dev === stderr.dev && stdout.ino === stderr.ino;
}

/** Builds the project at `root` on the server, and returns the exit code. Ending this process cancels the build. */
export async function buildRemotely(root: string, command: string, args: string[], flags: Flags): Promise<number> {
  const settings = loadClientSettings(root, flags, process.env);
  const connection = new ServerConnection(settings);
  const files = await selectFiles({ root }, settings.sources, Infinity).catch((error) => {
    throw error instanceof UserError ? new UserError(`${error.message}; leave it out with sources.exclude`) : error;
  });
  if (files.length === 0) throw new UserError("sources.include matches no file");

  const metadata = {
    schema_version: SCHEMA_VERSION,
    request_id: flags.requestId,
    command,
    args,
    cwd: path.relative(root, process.cwd()) || undefined,
    timeout_sec: settings.timeoutSeconds,
    artifacts: settings.artifacts,
    env: settings.env,
    merge_output: outputsShareDestination(),
  };
  const events = await startBuild(connection, metadata, files);
  // The code that unpacks artifacts is loaded while the build runs, so that it does not delay the start.
  const [exit, { fetchArtifacts }] = await Promise.all([relayEvents(events), import("./fetch-artifacts.js")]);

  if (exit.timed_out) printMessage("the build timed out");
  if (exit.artifacts) await fetchArtifacts(connection, exit.artifacts, settings);
  return Number.isInteger(exit.code) && exit.code >= 0 && exit.code < 256 ? exit.code : 1;
}
