import path from "node:path";
import { z } from "zod";
import { checkToml, readToml } from "../../config/toml.js";
import { listenAddress } from "../../config/value-types.js";
import { UserError } from "../../platform/errors/user-error.js";
import { needsGuest } from "../../sandbox/environments/definition.js";
import { guestKeys } from "./guest.js";
import { pathFrom, positive, SCHEMA_VERSION, timerSeconds, token, variableName } from "./values.js";

const MEBIBYTE = 1024 * 1024;
const API_TABLES = ["queued", "images"];

/** An optional TOML table. If it is left out, all of its keys get their defaults. */
function table<Shape extends z.ZodRawShape>(shape: Shape) {
  return z.preprocess((given) => given ?? {}, z.strictObject(shape));
}

const hostAndPort = z.string().transform((text, context) => {
  try {
    return listenAddress.parse(text, "");
  } catch {
    context.addIssue('expected HOST:PORT, such as "127.0.0.1:8080"');
    return z.NEVER;
  }
});

const proxyAddress = z.union(
  [z.literal("loopback"), z.ipv4(), z.ipv6(), z.union([z.cidrv4(), z.cidrv6()]).refine((text) => !text.endsWith("/0"))],
  "expected an IP address, a network such as 10.0.0.0/8, or loopback",
);

const socketMode = z
  .string('expected octal digits in quotes, such as "0660"')
  .regex(/^(0o?)?[0-7]{3}$/, 'expected octal digits, such as "0660"')
  .transform((text) => Number.parseInt(text.slice(-3), 8));

/** A tenant's name becomes part of repository names in the image registry, so it must follow their rules. */
const tenantName = z.string().regex(/^[a-z0-9]+(-[a-z0-9]+)*$/, "a tenant's name has only a-z, 0-9 and inner hyphens");

function schemaFor(directory: string) {
  const place = pathFrom(directory);
  return z.strictObject({
    schema_version: z.literal(SCHEMA_VERSION, `only "${SCHEMA_VERSION}" is supported`).optional(),
    service: table({
      socket: table({
        enabled: z.boolean().default(true),
        path: place.prefault("/run/build-service.sock"),
        group: z.string().min(1).optional(),
        mode: socketMode.prefault("0660"),
      }),
      http: table({
        enabled: z.boolean().default(false),
        listen_addr: hostAndPort.prefault("127.0.0.1:8080"),
        rate_limit: z.int().nonnegative().default(3000),
        trusted_proxies: z.array(proxyAddress).default([]),
        auth: table({
          type: z.literal("bearer").optional(),
          required: z.boolean().default(false),
          tokens: z.array(token).default([]),
          tenants: z.record(tenantName, z.array(token)).default({}),
        }),
        tls: table({
          enabled: z.boolean().default(false),
          cert_path: place.optional(),
          key_path: place.optional(),
          ca_path: place.optional(),
        }),
      }),
    }),
    build: table({
      workspace_root: place.prefault("/var/lib/build-service/workspaces"),
      run_as_user: z.string().min(1).optional(),
      run_as_group: z.string().min(1).optional(),
      max_upload_bytes: positive.default(128 * MEBIBYTE),
      max_concurrent_uploads: positive.default(256),
      max_total_upload_bytes: positive.optional(),
      max_extracted_bytes: positive.default(1280 * MEBIBYTE),
      max_extracted_files: positive.default(200_000),
      max_log_bytes: positive.default(64 * MEBIBYTE),
      max_disk_bytes: positive.default(65_536 * MEBIBYTE),
      commands: z.record(z.string().min(1), place).default({}),
      timeouts: table({ default_sec: timerSeconds.optional(), max_sec: timerSeconds.optional() }).transform(
        ({ default_sec, max_sec }) => ({
          default_sec: default_sec ?? Math.min(600, max_sec ?? 600),
          max_sec: max_sec ?? Math.max(1800, default_sec ?? 0),
        }),
      ),
      environment: table({ allow: z.array(variableName).default(["PATH", "HOME", "USER", "LOGNAME", "LANG"]) }),
    }).transform((build) => ({
      ...build,
      max_total_upload_bytes: build.max_total_upload_bytes ?? Math.max(8192 * MEBIBYTE, 8 * build.max_upload_bytes),
    })),
    artifacts: table({
      storage_root: place.prefault("/var/lib/build-service/artifacts"),
      ttl_sec: positive.optional(),
      gc_interval_sec: timerSeconds.default(3600),
      max_bytes: positive.optional(),
    }),
    queue: table({
      max_concurrent: positive.optional(),
      max_waiting: positive.default(256),
      state_dir: place.optional(),
    }),
    sandbox: table({
      enabled: z.boolean().default(true),
      network: z.boolean().default(false),
      read_only: z.array(place).default([]),
      max_memory_bytes: positive.optional(),
      max_processes: positive.optional(),
      max_temporary_bytes: positive.optional(),
      ...guestKeys,
    }).superRefine(needsGuest),
    logging: z.looseObject({}).optional(),
  });
}

type Settings = z.output<ReturnType<typeof schemaFor>>;

export interface ServerConfig extends Omit<Settings, "queue"> {
  readonly file: string;
  readonly queue: { readonly max_concurrent: number; readonly max_waiting: number; readonly state_dir: string };
  /** The `[queued]` and `[images]` tables, not yet checked. Each turns on an API, which validates it. */
  readonly sections: Readonly<Record<string, unknown>>;
}

function* contradictions({ service, build, artifacts, sandbox }: Settings): Generator<string> {
  const { socket, http } = service;
  const tokens = [...new Set(http.auth.tokens), ...Object.values(http.auth.tenants).flat()];
  if (!socket.enabled && !http.enabled) yield "service: enable service.socket, service.http or both";
  if (socket.enabled && Buffer.byteLength(socket.path) > 107) yield "service.socket.path: is longer than 107 bytes";
  if (http.enabled && http.auth.required && tokens.length === 0)
    yield "service.http.auth: is required, but has no tokens";
  if (new Set(tokens).size < tokens.length)
    yield "service.http.auth: a token is listed twice, but can have one tenant only";
  if (http.enabled && http.tls.enabled && !(http.tls.cert_path && http.tls.key_path))
    yield "service.http.tls: needs cert_path and key_path";
  if (build.timeouts.default_sec > build.timeouts.max_sec) yield "build.timeouts: default_sec is above max_sec";
  if (build.max_total_upload_bytes < build.max_upload_bytes)
    yield "build.max_total_upload_bytes: is below max_upload_bytes";
  if (sandbox.isolation === "vm" && !sandbox.enabled)
    yield "sandbox.isolation: a guest needs the sandbox to be enabled";
  if (build.workspace_root === artifacts.storage_root)
    yield "artifacts.storage_root: must differ from build.workspace_root";
}

function concurrencyFromEnvironment(): number | undefined {
  const text = process.env.MAX_CONCURRENT_SOURCE_BUILDS;
  if (!text) return undefined;
  if (!/^[1-9]\d*$/.test(text)) throw new UserError("MAX_CONCURRENT_SOURCE_BUILDS must be a whole number above 0");
  return Number(text);
}

export function loadRemoteConfig(file: string): ServerConfig {
  const entries = Object.entries(readToml(file));
  const common = Object.fromEntries(entries.filter(([name]) => !API_TABLES.includes(name)));
  const settings = checkToml(file, schemaFor(path.dirname(path.resolve(file))), common);
  const problems = [...contradictions(settings)];
  if (problems.length > 0) throw new UserError(problems.map((problem) => `${file}: ${problem}`).join("\n"));
  return {
    ...settings,
    file,
    queue: {
      max_concurrent: concurrencyFromEnvironment() ?? settings.queue.max_concurrent ?? 2,
      max_waiting: settings.queue.max_waiting,
      state_dir: settings.queue.state_dir ?? `${settings.artifacts.storage_root}-state`,
    },
    sections: Object.fromEntries(entries.filter(([name]) => API_TABLES.includes(name))),
  };
}
