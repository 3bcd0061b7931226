import os from "node:os";
import path from "node:path";
import { z } from "zod";
import { MAX_AUXILIARIES } from "../build2/protocol/task.js";
import { INTERACTIVE_MODES } from "../build2/protocol/task-request.js";
import { asStandardVersion } from "../build2/standard-version.js";
import { defaultStateDirectory } from "../config/options/server.js";
import { checkToml, readToml } from "../config/toml.js";
import { allowListSchema, type EnvironmentDefinition, environmentSchema } from "../sandbox/environments/definition.js";

/** Durations are limited, because Node's timers overflow after about 24 days. */
const MAX_SECONDS = 14 * 24 * 3600;

export const isHttpUrl = (text: string): boolean => /^https?:\/\//i.test(text) && URL.canParse(text);

const seconds = z.number().positive().max(MAX_SECONDS);
const count = z.number().int().positive();
const word = z.string().regex(/^\w[\w.+-]*$/, "expected letters, digits and _ . + - only");
const line = z.string().regex(/^\P{C}+$/u, "expected one line of text");
const httpUrl = z.string().trim().refine(isHttpUrl, "expected an http or https URL, such as http://127.0.0.1:8080");

const machineSchema = z.strictObject({
  name: word.optional(),
  summary: line.optional(),
  recipe: z.string().min(1).optional(),
  "toolchain-name": word.optional(),
  "toolchain-version": z.string().refine(asStandardVersion, "expected a version such as 0.17.0").optional(),
  network: z.boolean().default(false),
  environment: environmentSchema.default({}),
});

const auxiliarySchema = z.strictObject({
  name: word,
  summary: line.optional(),
  /** Shell scripts: `run` is the service, and `ready` is tried until it succeeds and prints the settings. */
  run: z.string().min(1),
  ready: z.string().min(1),
  /** The TCP ports that are forwarded into the machine if it is a guest. */
  ports: z
    .array(count.max(65_535))
    .default([])
    .transform((ports) => [...new Set(ports)]),
  copies: count.max(MAX_AUXILIARIES).default(1),
  environment: environmentSchema.default({}),
  limits: z
    .strictObject({
      "start-seconds": seconds.default(300),
      "memory-mib": z.number().positive().optional(),
      "files-mib": z.number().positive().default(1024),
      processes: count.default(1024),
    })
    .prefault({}),
});

const auxiliariesSchema = z.array(auxiliarySchema).superRefine((machines, context) => {
  for (const [index, { name, ports, environment }] of machines.entries()) {
    const complain = (key: string, message: string) =>
      context.addIssue({ code: "custom", path: [index, key], message });
    if (machines.findIndex((other) => other.name === name) < index) {
      complain("name", `${name} is used twice; set copies instead`);
    }
    if (environment.isolation === "vm" && ports.length === 0) complain("ports", "a guest needs its TCP ports listed");
  }
});

const limitsSchema = z.strictObject({
  "build-seconds": seconds.default(5400),
  "fetch-seconds": seconds.default(900),
  "source-mib": z.number().positive().default(2048),
  "output-mib": z.number().positive().default(256),
  "log-mib": z.number().positive().default(1),
  "artifact-mib": z.number().positive().default(2048),
  "disk-mib": z.number().positive().default(65_536),
  "memory-mib": z.number().positive().optional(),
  processes: count.default(4096),
});

const configSchema = z.strictObject({
  controllers: z.array(httpUrl).default([]),
  name: line.default(os.hostname()),
  "state-dir": z.string().min(1).optional(),
  key: z.string().min(1).optional(),
  "signing-key": z.string().min(1).optional(),
  allow: allowListSchema.default([]),
  mirrors: z.array(httpUrl).default([]),
  logins: z.array(httpUrl).default([]),
  builds: count.optional(),
  jobs: count.optional(),
  upload: z.boolean().default(true),
  interactive: z
    .union([z.boolean().transform((only) => `${only}` as const), z.enum(INTERACTIVE_MODES)])
    .default("both"),
  "interactive-seconds": seconds.default(3600),
  "poll-seconds": seconds.default(10),
  "retry-seconds": seconds.default(3600),
  "stop-seconds": z.number().min(0).max(MAX_SECONDS).default(60),
  "cache-mib": z.number().min(0).default(5120),
  "keep-environments": z.number().int().min(0).optional(),
  user: z.string().min(1).optional(),
  unsandboxed: z.boolean().default(false),
  limits: limitsSchema.prefault({}),
  machine: z.array(machineSchema).min(1).prefault([{}]),
  auxiliary: auxiliariesSchema.default([]),
});

export type MachineConfig = z.infer<typeof machineSchema>;
export type AuxiliaryConfig = z.infer<typeof auxiliarySchema>;
export type BuildLimits = z.infer<typeof limitsSchema>;
export type AgentConfig = z.infer<typeof configSchema> & {
  readonly "state-dir": string;
  /** The path of the configuration file if it holds passwords, so that builds can be kept from seeing it. */
  readonly secretFile?: string | undefined;
};

/** The command line's options. Lists are added to those in the configuration file, and other values replace its. */
export interface ConfigOptions {
  readonly config?: string;
  readonly controller?: readonly string[];
  readonly allow?: readonly string[];
  readonly mirror?: readonly string[];
  readonly recipe?: string;
  readonly isolation?: EnvironmentDefinition["isolation"];
  readonly stateDir?: string;
  readonly key?: string;
  readonly signingKey?: string;
  readonly builds?: string;
  readonly jobs?: string;
  readonly unsandboxed?: boolean;
}

const optionsSchema = z.object({
  "--controller": z.array(httpUrl).default([]),
  "--allow": allowListSchema.default([]),
  "--mirror": z.array(httpUrl).default([]),
  "--builds": z.coerce.number<string>("expected a number").pipe(count).optional(),
  "--jobs": z.coerce.number<string>("expected a number").pipe(count).optional(),
});

/** The agent's own part of the state directory, which a server and `brep sandbox` may share. */
export const agentDirectory = (config: AgentConfig): string => path.join(config["state-dir"], "agent");
export const keyFileOf = (config: AgentConfig): string => config.key ?? path.join(agentDirectory(config), "agent.key");

export const mebibytes = (amount: number): number => Math.ceil(amount * 1024 * 1024);

/** Reads the configuration file, if any, and applies the command line's options. Paths are made absolute. */
export async function loadAgentConfig(options: ConfigOptions): Promise<AgentConfig> {
  const { config: file, controller, allow, mirror, builds, jobs } = options;
  const stored = file === undefined ? configSchema.parse({}) : checkToml(file, configSchema, readToml(file));
  const flags = {
    "--controller": controller,
    "--allow": allow,
    "--mirror": mirror,
    "--builds": builds,
    "--jobs": jobs,
  };
  const given = checkToml("brep", optionsSchema, flags);

  const base = path.dirname(path.resolve(file ?? "."));
  const pathOf = (option: string | undefined, setting: string | undefined): string | undefined =>
    option === undefined ? setting && path.resolve(base, setting) : path.resolve(option);
  const recipeOf = ({ recipe }: MachineConfig): string | undefined => {
    const chosen = options.recipe ?? recipe;
    return chosen !== undefined && /[/.]/.test(chosen) ? pathOf(options.recipe, recipe) : chosen;
  };
  return {
    ...stored,
    secretFile: [...stored.logins, ...stored.controllers, ...stored.mirrors].some((url) => new URL(url).password)
      ? file
      : undefined,
    controllers: [...stored.controllers, ...given["--controller"]],
    allow: [...stored.allow, ...given["--allow"]],
    mirrors: [...stored.mirrors, ...given["--mirror"]],
    builds: given["--builds"] ?? stored.builds,
    jobs: given["--jobs"] ?? stored.jobs,
    unsandboxed: options.unsandboxed || stored.unsandboxed,
    "state-dir": pathOf(options.stateDir, stored["state-dir"]) ?? defaultStateDirectory(),
    key: pathOf(options.key, stored.key),
    "signing-key": pathOf(options.signingKey, stored["signing-key"]),
    machine: stored.machine.map((machine) => ({
      ...machine,
      recipe: recipeOf(machine),
      environment: { ...machine.environment, ...(options.isolation && { isolation: options.isolation }) },
    })),
  };
}
