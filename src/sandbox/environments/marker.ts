import { randomUUID } from "node:crypto";
import { statSync, utimes } from "node:fs";
import path from "node:path";
import { identify, liveness } from "../../platform/process/identity.js";

// A marker is a file or directory whose name holds the identity of the process that uses it. Other processes can thus
// tell when its owner has crashed, and remove it.

const HEARTBEAT_MILLISECONDS = 15_000;
const SILENCE_MILLISECONDS = 8 * HEARTBEAT_MILLISECONDS;

export const markerName = (): string => `${identify(process.pid)}.${randomUUID()}`;

/**
 * Updates a marker's modification time regularly. That is how processes that cannot see this one, such as those in
 * another container, know that the marker is still in use.
 */
export function startHeartbeat(marker: string): Disposable {
  const timer = setInterval(() => utimes(marker, new Date(), new Date(), () => undefined), HEARTBEAT_MILLISECONDS);
  timer.unref();
  return { [Symbol.dispose]: () => clearInterval(timer) };
}

export function isAbandoned(marker: string): boolean {
  const state = liveness(path.basename(marker).split(".")[0] ?? "");
  if (state !== "unknown") return state === "ended";
  return Date.now() - (statSync(marker, { throwIfNoEntry: false })?.mtimeMs ?? 0) > SILENCE_MILLISECONDS;
}
