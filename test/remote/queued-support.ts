import fs from "node:fs";
import os from "node:os";
import { scratchDirectory, writeFiles } from "../support/scratch.js";
import { finished, startRemote } from "./support.js";

export const ARCH = os.machine();

export function queuedForm(script, kver = "6.1.0", arch = ARCH) {
  return new URLSearchParams([
    ["kver", kver],
    ["arch", arch],
    ["cmd_args", "-c"],
    ["cmd_args", script],
  ]);
}

/** A server whose queued builds run `sh`. A script that begins with `gate` waits until `open()` is called. */
export async function startQueued({ queued = {}, ...settings } = {}) {
  const shared = scratchDirectory();
  fs.chmodSync(shared, 0o755);
  const remote = await startRemote({
    sandbox: { read_only: [shared] },
    queued: { command: "/bin/sh", environments: [{ kver: "6.*" }], ...queued },
    ...settings,
  });
  return {
    remote,
    gate: `until [ -e ${shared}/open ]; do sleep 0.05; done;`,
    open: () => writeFiles(shared, { open: "" }),
  };
}

export async function submit(remote, script, ...target) {
  const reply = await remote.ask("POST", "/builds", { body: queuedForm(script, ...target) });
  if (reply.status !== 202) throw new Error(reply.text);
  return reply.json.id;
}

/** Polls a build to its result, and adds its two outputs. */
export async function resultOf(remote, id) {
  const result = (await remote.ask("GET", (await finished(remote, id)).headers.location)).json;
  const read = async (location) => (await remote.ask("GET", location)).text;
  return { ...result, stdout: await read(result.stdout_location), stderr: await read(result.stderr_location) };
}
