import { isUtf8 } from "node:buffer";
import { readFile } from "node:fs/promises";
import path from "node:path";
import { z } from "zod";
import { unlessMissing } from "../../../fsops/system-error.js";
import { Refusal } from "../../../platform/errors/refusal.js";
import { jsonParameter } from "../../http/json-parameter.js";
import type { BuildUpload } from "../../http/upload.js";

const PREFIX = "secret.";
const ID = /^\w[\w.-]{0,63}$/;
const MAX_SECRETS = 64;
const MAX_TOTAL_BYTES = 32 * 1024;
const references = z.array(z.looseObject({ id: z.string().regex(ID) })).max(MAX_SECRETS);

/** The values of a build's secrets, by id. They are never written to disk. */
export type Secrets = ReadonlyMap<string, string>;

export function checkSecrets(secrets: Secrets): Secrets {
  if (secrets.size > MAX_SECRETS || Buffer.byteLength([...secrets.values()].join("")) > MAX_TOTAL_BYTES) {
    throw new Refusal(413, `a build may have ${MAX_SECRETS} secrets, of ${MAX_TOTAL_BYTES} bytes in all`);
  }
  for (const [id, value] of secrets) {
    if (!ID.test(id)) throw new Refusal(400, "invalid secret id: expected up to 64 letters, digits and _ . -");
    if (/[\0\ufffd]/.test(value)) throw new Refusal(400, `secret ${id} is not text`);
  }
  return secrets;
}

/** The secrets that came with the request, as `secret.ID`. */
export function sentSecrets({ parameters }: BuildUpload): Secrets {
  const sent = parameters.filter(({ name }) => name.startsWith(PREFIX));
  return new Map(sent.map(({ name, value = "" }) => [name.slice(PREFIX.length), value]));
}

/** The ids of the secrets that the request wants from those that the server keeps for its tenant. */
export function keptSecretIds({ parameters }: BuildUpload): string[] {
  return jsonParameter(parameters, "secrets", references, 'JSON such as [{"id":"npm"}]')?.map(({ id }) => id) ?? [];
}

export async function readKeptSecrets(
  directory: string | undefined,
  tenant: string,
  ids: readonly string[],
): Promise<Secrets> {
  const secrets = new Map<string, string>();
  for (const id of ids) {
    const value = directory === undefined ? undefined : await unlessMissing(readFile(path.join(directory, tenant, id)));
    if (value === undefined) throw new Refusal(400, `the server keeps no secret ${id} for tenant ${tenant}`);
    if (!isUtf8(value)) throw new Refusal(400, `secret ${id} is not text`);
    secrets.set(id, value.toString());
  }
  return secrets;
}
