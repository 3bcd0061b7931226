import type { Builtin } from "./builtin.js";

interface BuiltinEntry {
  /** The kind of request that it handles. */
  readonly takes: "submit" | "ci" | "upload";
  load(): Promise<Builtin>;
}

/**
 * The handlers that `builtin:NAME` selects, by name. A server loads those that it is configured with when it starts.
 * A handler program starts anew for each request, and loading all five would add a third of a second to that.
 */
export const BUILTINS: ReadonlyMap<string, BuiltinEntry> = new Map<string, BuiltinEntry>([
  ["bindist", { takes: "upload", load: () => import("./bindist.js") }],
  ["check", { takes: "submit", load: () => import("./check.js") }],
  ["git", { takes: "submit", load: () => import("./git/handler.js") }],
  ["load", { takes: "ci", load: () => import("./load/handler.js") }],
  ["publish", { takes: "submit", load: () => import("./publish/handler.js") }],
]);
