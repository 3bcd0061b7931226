import { flushPath } from "./durable.js";
import { sharedRun } from "./shared-run.js";

/** Returns a function that flushes `directory`, and that lets concurrent callers share one fsync. */
export const sharedFlush = (directory: string): (() => Promise<void>) => sharedRun(() => flushPath(directory));
