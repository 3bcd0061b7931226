import { opendir, stat } from "node:fs/promises";
import path from "node:path";
import { unlessMissing } from "../fsops/system-error.js";
import { REQUEST_FILE, RESULT_FILE } from "./result.js";

const REQUEST_NAME = /^([\da-f]{12}|[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12})(\.fail(?:\.\d+)?)?$/;

export interface SettledRequest {
  readonly name: string;
  readonly reference: string;
  readonly directory: string;
  readonly settled: Date;
}

/** Lists either the failed requests or those that were kept with a result, oldest first. */
export async function listSettled(dataDirectory: string, state: "failed" | "kept"): Promise<SettledRequest[]> {
  const requests: SettledRequest[] = [];
  for await (const { name } of (await unlessMissing(opendir(dataDirectory))) ?? []) {
    const [, reference, failSuffix] = REQUEST_NAME.exec(name) ?? [];
    if (reference === undefined || (failSuffix !== undefined) !== (state === "failed")) continue;
    const directory = path.join(dataDirectory, name);
    // Upstream brep writes no result when a handler crashes, so the request's own time is used then.
    const stats =
      (await unlessMissing(stat(path.join(directory, RESULT_FILE)))) ??
      (state === "failed" ? await unlessMissing(stat(path.join(directory, REQUEST_FILE))) : undefined);
    if (stats) requests.push({ name, reference, directory, settled: stats.mtime });
  }
  return requests.sort((a, b) => a.settled.getTime() - b.settled.getTime());
}
