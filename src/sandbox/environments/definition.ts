import path from "node:path";
import { z } from "zod";
import { allowListEntryProblem } from "../../net/allow-list.js";

const absolutePath = z.string().refine(path.isAbsolute, "expected an absolute path");
const patterns = z.array(z.string().regex(/^[\w.+*:@-]+$/, "expected a name, in which * stands for any text"));
const location = z.string().superRefine((entry, context) => {
  const problem = allowListEntryProblem(entry);
  if (problem) context.addIssue(problem);
});
export const allowListSchema = z.array(location);

function isArchiveLocation(text: string): boolean {
  if (text.startsWith("/")) return true;
  return URL.canParse(text) && /^(https?:\/\/|file:\/\/(localhost)?\/(?!.*%2[fF]))/.test(text);
}

const fields = z.strictObject({
  /** Directories of the host that are visible read-only. The `bin` of each is put on `PATH`. */
  tools: z.array(absolutePath).optional(),
  env: z.record(z.string().regex(/^[A-Za-z_]\w*$/), z.string()).optional(),
  /** A tar archive of a root file system. Without one, builds use the host's tools. */
  url: z.string().refine(isArchiveLocation, "expected an http, https or file URL, or an absolute path").optional(),
  sha256: z
    .string()
    .regex(/^[0-9a-f]{64}$/i, "expected 64 hexadecimal digits")
    .toLowerCase()
    .optional(),
  /** Shell scripts that the container's root runs: once, and before each build. */
  bootstrap: z.string().optional(),
  refresh: z.string().optional(),
  /** A directory that only those scripts see. */
  files: absolutePath.optional(),
  /** Seconds for the download, each script and each request. */
  timeout: z.number().positive().optional(),
  /** What a build may ask for. */
  allow: z
    .strictObject({ install: patterns, users: patterns, groups: patterns, fetch: allowListSchema })
    .partial()
    .optional(),
  /** Shell scripts that carry out requests, for a distribution whose tools the defaults do not know. */
  commands: z
    .strictObject({ install: z.string(), download: z.string(), user: z.string(), group: z.string() })
    .partial()
    .optional(),
  /** Lets requests change the environment itself. Otherwise a build that may make them gets a copy. */
  persist: z.boolean().optional(),
});

export type EnvironmentDefinition = z.infer<typeof fields>;

/** Whether a build's requests can change the root file system. */
export function allowsChanges({ allow = {} }: EnvironmentDefinition): boolean {
  return [allow.install, allow.users, allow.groups].some((names) => names?.length);
}

/** An environment as configuration files give it. An empty table is the host's tools. */
export const environmentSchema = fields.superRefine((definition, context) => {
  const complain = (key: string, message: string): void => context.addIssue({ code: "custom", path: [key], message });
  if (definition.url !== undefined) {
    if (definition.sha256 === undefined) complain("sha256", "a root file system needs its checksum");
    return;
  }
  for (const key of ["sha256", "bootstrap", "refresh", "files", "commands", "persist"] as const) {
    if (definition[key] !== undefined) complain(key, "needs a root file system: set url");
  }
  if (allowsChanges(definition)) complain("allow", "install, users and groups need a root file system: set url");
});

export const timeoutOf = (definition: EnvironmentDefinition): number => definition.timeout ?? 3600;
