import path from "node:path";
import { z } from "zod";
import { checkToml } from "../../../config/toml.js";
import { UserError } from "../../../platform/errors/user-error.js";
import { parseAddress } from "../../../platform/net/address.js";
import { allowListSchema, defaultCpus, needsGuest } from "../../../sandbox/environments/definition.js";
import { guestKeys, guestTable } from "../../config/guest.js";
import type { ServerConfig } from "../../config/server.js";
import { pathFrom, positive, timerSeconds } from "../../config/values.js";

const HOST = /^([a-z0-9.-]+|\[[0-9a-f:]+\])(:\d{1,5})?$/i;

/** Without a scheme, a registry on loopback speaks HTTP and any other HTTPS, as container tools assume. */
const registryUrl = z.string().transform((text, context) => {
  const [, scheme, host = ""] = /^(?:(https?):\/\/)?(.*?)\/?$/.exec(text) ?? [];
  if (!HOST.test(host) || !URL.canParse(`http://${host}`)) {
    context.addIssue('expected [http:// or https://]HOST[:PORT], such as "localhost:5000"');
    return z.NEVER;
  }
  const { hostname } = new URL(`http://${host}`);
  const isLocal = hostname === "localhost" || parseAddress(hostname)?.range() === "loopback";
  return new URL(`${scheme ?? (isLocal ? "http" : "https")}://${host}`);
});

function schemaFor(directory: string) {
  const place = pathFrom(directory);
  return z
    .strictObject({
      registry: registryUrl,
      timeout_sec: timerSeconds.optional(),
      memory_mb: positive.default(4096),
      processes: positive.default(4096),
      isolation: guestKeys.isolation,
      vm: guestTable.pick({ kernel: true, cpus: true, watchdog: true }).optional(),
      storage_driver: z.enum(["overlay", "vfs"]).optional(),
      base_repositories: z.array(z.string().min(1)).default(["**"]),
      search_registries: z.array(z.string().regex(HOST, "expected HOST[:PORT]")).optional(),
      pull_from: allowListSchema.default([]),
      egress: allowListSchema.default([]),
      secrets_dir: place.optional(),
      tokens: z
        .strictObject({
          key_path: place,
          cert_path: place,
          issuer: z.string().min(1).default("brep"),
          service: z.string().min(1).default("registry"),
          base_publishers: z.array(z.string()).default([]),
        })
        .optional(),
    })
    .superRefine(needsGuest)
    .transform(({ vm, ...rest }) => ({ ...rest, vm: { cpus: defaultCpus(), ...vm } }));
}

export type ImageSettings = z.output<ReturnType<typeof schemaFor>>;

function overridesFromEnvironment(): Record<string, unknown> {
  const { REGISTRY_URL, BUILD_TIMEOUT } = process.env;
  if (BUILD_TIMEOUT && !/^[1-9]\d*$/.test(BUILD_TIMEOUT))
    throw new UserError("BUILD_TIMEOUT must be a number of seconds");
  return {
    ...(REGISTRY_URL && { registry: REGISTRY_URL }),
    ...(BUILD_TIMEOUT && { timeout_sec: Number(BUILD_TIMEOUT) }),
  };
}

/** The `[images]` table. */
export function imageSettings({ file, sections }: ServerConfig): ImageSettings {
  const given = { ...checkToml(file, z.looseObject({}), sections.images, "images"), ...overridesFromEnvironment() };
  return checkToml(file, schemaFor(path.dirname(path.resolve(file))), given, "images");
}
