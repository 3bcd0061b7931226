import * as bindist from "./bindist.js";
import type { Builtin } from "./builtin.js";
import * as check from "./check.js";
import * as git from "./git/handler.js";
import * as load from "./load/handler.js";
import * as publish from "./publish/handler.js";

/** The handlers that `builtin:NAME` selects, by name. */
export const BUILTINS: ReadonlyMap<string, Builtin> = new Map(Object.entries({ bindist, check, git, load, publish }));
