import { realpathSync } from "node:fs";
import { fileURLToPath } from "node:url";
import type { Mount, Relay } from "./options.js";

const INSIDE = { node: "/run/brep/node", script: "/run/brep/relay.mjs", socket: "/run/brep/gateway" };

/**
 * Returns the mounts and the command prefix with which a container reaches a host's socket at a loopback port. The
 * command inherits the standard streams and `descriptors`.
 */
export function relayFor(
  { socket, port }: Relay,
  descriptors: readonly number[] = [],
): { mounts: Mount[]; prefix: string[] } {
  return {
    mounts: [
      { source: socket, target: INSIDE.socket },
      { source: realpathSync(process.execPath), target: INSIDE.node },
      { source: fileURLToPath(new URL("../../dist/sandbox/relay-main.js", import.meta.url)), target: INSIDE.script },
    ],
    prefix: [INSIDE.node, INSIDE.script, INSIDE.socket, String(port), descriptors.join(",")],
  };
}
