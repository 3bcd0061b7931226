import { existsSync } from "node:fs";
import path from "node:path";
import { z } from "zod";
import { checkToml, readToml } from "../../config/toml.js";
import { UserError } from "../../platform/errors/user-error.js";
import { argument, pathFrom, patterns, positive, token, variableName } from "../config/values.js";
import type { Patterns } from "../files/patterns.js";

export const CONFIG_FILE = ".build-service/config.toml";
const DEFAULT_ENDPOINT = "unix:///run/build-service.sock";

export interface Flags {
  readonly endpoint?: string;
  readonly token?: string;
  readonly timeout?: string;
  readonly requestId?: string;
}

export interface ClientSettings {
  readonly root: string;
  readonly sources: Patterns;
  readonly artifacts: Patterns;
  readonly endpoint: string;
  readonly token: string | undefined;
  readonly caPath: string | undefined;
  readonly timeoutSeconds: number | undefined;
  readonly env: Readonly<Record<string, string>>;
}

function schemaFor(root: string) {
  const selection = (include: string[], exclude: string[]) =>
    z.strictObject({ include: patterns.default(include), exclude: patterns.default(exclude) }).prefault({});
  return z.strictObject({
    sources: selection(["**/*"], [".git/**", ".build-service/**"]),
    artifacts: selection([], []),
    connection: z
      .strictObject({ endpoint: z.string(), token: z.string(), ca_path: pathFrom(root) })
      .partial()
      .default({}),
    request: z
      .strictObject({ timeout_sec: positive, env: z.record(variableName, argument) })
      .partial()
      .default({}),
  });
}

/** The nearest directory, from this one upwards, that has the configuration file. */
export function findProjectRoot(directory: string): string | undefined {
  if (existsSync(path.join(directory, CONFIG_FILE))) return directory;
  const parent = path.dirname(directory);
  return parent === directory ? undefined : findProjectRoot(parent);
}

function seconds(text: string | undefined, origin: string): number | undefined {
  if (!text) return undefined;
  if (!/^0*[1-9]\d{0,9}$/.test(text.trim()))
    throw new UserError(`${origin} must be a number of seconds above 0, not ${text}`);
  return Number(text);
}

/** Flags override environment variables, which override the file. An empty value counts as not set. */
export function loadClientSettings(root: string, flags: Flags, env: NodeJS.ProcessEnv): ClientSettings {
  const file = path.join(root, CONFIG_FILE);
  const { sources, artifacts, connection, request } = checkToml(file, schemaFor(root), readToml(file));
  const chosenToken = (flags.token || env.BUILD_SERVICE_TOKEN || connection.token)?.trim() || undefined;
  if (!token.optional().safeParse(chosenToken).success)
    throw new UserError("a token is printable ASCII without spaces");
  return {
    root,
    sources,
    artifacts,
    endpoint: (flags.endpoint || env.BUILD_SERVICE_ENDPOINT || connection.endpoint || DEFAULT_ENDPOINT).trim(),
    token: chosenToken,
    caPath: connection.ca_path,
    timeoutSeconds:
      seconds(flags.timeout, "--timeout") ??
      seconds(env.BUILD_SERVICE_TIMEOUT, "BUILD_SERVICE_TIMEOUT") ??
      request.timeout_sec,
    env: request.env ?? {},
  };
}
