import { z } from "zod";
import { problemsOf } from "../../../config/schema-problems.js";
import { messageOf } from "../../../platform/errors/message.js";
import { Refusal } from "../../../platform/errors/refusal.js";
import type { ServerConfig } from "../../config/server.js";
import { argument, patterns, positive, relativePath, SCHEMA_VERSION } from "../../config/values.js";

/** Linux refuses to start a program with a longer argument. */
const word = argument.refine((text) => Buffer.byteLength(text) < 130_000, "is too long");

// Clients write an absent value as null, and newer ones send keys that we do not know.
const schema = z.object({
  request_id: z.string().max(256).nullish(),
  command: z.string(),
  args: z.array(word).nullish(),
  cwd: relativePath.max(4096).nullish(),
  timeout_sec: positive.nullish(),
  artifacts: z.object({ include: patterns.nullish(), exclude: patterns.nullish() }).nullish(),
  env: z.record(z.string(), word).nullish(),
  merge_output: z.boolean().nullish(),
});

export interface CommandRequest {
  readonly requestId: string | undefined;
  readonly command: string;
  readonly program: string;
  readonly args: readonly string[];
  readonly cwd: string;
  readonly timeoutSeconds: number;
  readonly artifacts: { readonly include: readonly string[]; readonly exclude: readonly string[] };
  readonly env: Readonly<Record<string, string>>;
  readonly mergeOutput: boolean;
}

function parseJson(text: string): z.output<typeof schema> {
  let json: unknown;
  try {
    json = JSON.parse(text.replace(/^\uFEFF/, ""));
  } catch (error) {
    throw new Refusal(400, `metadata is not JSON: ${messageOf(error)}`);
  }
  // The version is checked before the schema, because other versions may have other fields.
  const version = (json instanceof Object && "schema_version" in json ? json.schema_version : null) ?? SCHEMA_VERSION;
  if (version !== SCHEMA_VERSION) {
    throw new Refusal(
      400,
      `unsupported schema_version ${JSON.stringify(version)}; this server speaks "${SCHEMA_VERSION}"`,
    );
  }
  const parsed = schema.safeParse(json);
  if (!parsed.success) throw new Refusal(400, `invalid metadata: ${problemsOf(parsed.error).slice(0, 5).join("; ")}`);
  return parsed.data;
}

/** Reads the `metadata` part and checks it against the allow-lists. A timeout above the maximum is cut to it. */
export function parseMetadata(text: string, build: ServerConfig["build"]): CommandRequest {
  const metadata = parseJson(text);
  const { command } = metadata;
  const program = Object.hasOwn(build.commands, command) ? build.commands[command] : undefined;
  if (program === undefined) {
    const allowed = Object.keys(build.commands).join(", ") || "none";
    throw new Refusal(400, `command ${command} is not allowed (allowed: ${allowed})`);
  }
  const env = metadata.env ?? {};
  const forbidden = Object.keys(env).find((name) => !build.environment.allow.includes(name));
  if (forbidden !== undefined) throw new Refusal(400, `env ${forbidden} is not allowed by build.environment.allow`);
  return {
    requestId: metadata.request_id ?? undefined,
    command,
    program,
    args: metadata.args ?? [],
    cwd: metadata.cwd ?? "",
    timeoutSeconds: Math.min(metadata.timeout_sec ?? build.timeouts.default_sec, build.timeouts.max_sec),
    artifacts: { include: metadata.artifacts?.include ?? [], exclude: metadata.artifacts?.exclude ?? [] },
    env,
    mergeOutput: metadata.merge_output ?? false,
  };
}
