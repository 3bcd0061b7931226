import os from "node:os";
import { z } from "zod";
import { checkToml } from "../../../config/toml.js";
import { environmentSchema } from "../../../sandbox/environments/definition.js";
import { guestChoiceOf } from "../../config/guest.js";
import type { ServerConfig } from "../../config/server.js";
import { argument, patterns, positive, timerSeconds } from "../../config/values.js";

const pattern = z.string().min(1);

const environment = environmentSchema.safeExtend({
  kver: pattern.default("*"),
  arch: pattern.default(os.machine()),
  /** Host paths that must exist for this environment to be chosen. They are mounted for a local build. */
  requires: z.array(argument.startsWith("/", "expected an absolute path")).default([]),
});

const schema = z.strictObject({
  command: z.preprocess(
    (given) => (typeof given === "string" ? [given] : given),
    z.tuple([argument.regex(/^(\/.+|[^/]+)$/, "expected a program's name or absolute path")], argument),
  ),
  timeout_sec: timerSeconds.optional(),
  files: patterns.default(["**"]),
  keep_environments: positive.optional(),
  environments: z
    .array(environment)
    .min(1)
    .prefault([{ kver: os.release() }]),
});

export type QueuedSettings = z.output<typeof schema>;

/** The `[queued]` table. An environment that does not choose its isolation gets that of `[sandbox]`. */
export function queuedSettings({ file, sections, sandbox }: ServerConfig): QueuedSettings {
  const settings = checkToml(file, schema, sections.queued, "queued");
  const environments = settings.environments.map((own) =>
    own.isolation ? own : { ...own, ...guestChoiceOf(sandbox) },
  );
  return { ...settings, environments };
}
