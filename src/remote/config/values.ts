import path from "node:path";
import { z } from "zod";

export const SCHEMA_VERSION = "3";

export const positive = z.int().positive();

/** A duration for a timer. Node's timers overflow at about 24 days and then fire at once. */
export const timerSeconds = positive.max(2_000_000);

/** Text that can be a program's argument. */
export const argument = z.string().refine((text) => !text.includes("\0"), "must not contain a NUL character");

export const variableName = z.string().regex(/^[^=\0]+$/, "is not the name of an environment variable");

export const relativePath = argument.refine((text) => !path.isAbsolute(text) && !text.split("/").includes(".."), {
  error: ({ input }) => `${JSON.stringify(input)} must be relative and must not contain ".."`,
});

export const patterns = z.array(relativePath.min(1, "must not be empty").max(1024)).max(1000);

export const token = z.string().regex(/^[!-~]+$/, "must be printable ASCII without spaces");

/** A path in a configuration file. A relative one is resolved against `directory`. */
export function pathFrom(directory: string): z.ZodType<string, string> {
  return argument.min(1, "must not be empty").transform((text) => path.resolve(directory, text));
}
