import { availableParallelism } from "node:os";
import path from "node:path";
import { z } from "zod";
import { allowListEntryProblem } from "../../platform/net/allow-list.js";
import { parseSize } from "../size.js";

export const ISOLATIONS = ["namespaces", "vm"] as const;
export const MAX_CPUS = 255;
export const defaultCpus = (): number => Math.min(availableParallelism(), MAX_CPUS);
const LEAST_MEMORY_BYTES = 16 * 1024 ** 2;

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

const size = z.unknown().transform((value, context) => {
  const bytes = parseSize(String(value)) ?? 0;
  if (bytes < LEAST_MEMORY_BYTES)
    context.addIssue('expected a whole number and a unit that make at least 16M, such as "512M" or "4G"');
  return bytes;
});

const guestFields = z.strictObject({
  /** The path of a kernel, in the root file system or else on the host. The default is the newest in `/boot`. */
  kernel: absolutePath,
  /** The memory for a build's processes and temporary files. */
  memory: size,
  cpus: z.int().min(1).max(MAX_CPUS),
  /** Runs builds as the guest's root. */
  root: z.boolean(),
  /** Further kernel modules to load. */
  modules: z.array(
    z
      .string()
      .regex(/^\w[\w-]*$/, "expected a module's name")
      .overwrite((name) => name.replaceAll("-", "_")),
  ),
  /** The seconds after which a guest that gives no sign of life is ended. */
  watchdog: z.int().min(2),
});

const fields = z.strictObject({
  /** What keeps a build apart from the host: Linux namespaces, which is the default, or a virtual machine. */
  isolation: z.enum(ISOLATIONS).optional(),
  vm: guestFields.partial().optional(),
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
  /** Shell scripts that run as the container's root: `bootstrap` once, and `refresh` before each build. */
  bootstrap: z.string().optional(),
  refresh: z.string().optional(),
  /** A host directory that is visible to the `bootstrap` and `refresh` scripts, but not to builds. */
  files: absolutePath.optional(),
  /** The time limit in seconds for the download, for each script and for each privileged request. */
  timeout: z.number().positive().optional(),
  /** The packages, users, groups and URLs that a build may ask for with `brep-request`. */
  allow: z
    .strictObject({ install: patterns, users: patterns, groups: patterns, fetch: allowListSchema })
    .partial()
    .optional(),
  /** Shell scripts that replace the default ones for `brep-request`, for a distribution with other tools. */
  commands: z
    .strictObject({ install: z.string(), download: z.string(), user: z.string(), group: z.string() })
    .partial()
    .optional(),
  /** Lets `brep-request` change the shared root file system. Otherwise a build that may change it gets its own copy. */
  persist: z.boolean().optional(),
});

export type EnvironmentDefinition = z.infer<typeof fields>;

/** Whether a build may change the root file system through `brep-request`. */
export function allowsChanges({ allow = {} }: EnvironmentDefinition): boolean {
  return [allow.install, allow.users, allow.groups].some((names) => names?.length);
}

export type GuestChoice = Pick<EnvironmentDefinition, "isolation" | "vm">;

export function needsGuest({ isolation, vm }: GuestChoice, context: z.RefinementCtx): void {
  if (!vm || isolation === "vm") return;
  context.addIssue({ code: "custom", path: ["vm"], message: 'needs a guest: set isolation = "vm"' });
}

/** The schema of an environment's table in a configuration file. An empty table means the host's tools. */
export const environmentSchema = fields.superRefine((definition, context) => {
  const complain = (key: string, message: string): void => context.addIssue({ code: "custom", path: [key], message });
  needsGuest(definition, context);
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
