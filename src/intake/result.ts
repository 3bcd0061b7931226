import { type Manifest, valueOf } from "../manifest/manifest.js";
import { parseManifest } from "../manifest/parse.js";
import { serializeManifest } from "../manifest/serialize.js";
import { toGraphic } from "../manifest/text.js";

export const RESULT_FILE = "result.manifest";
export const REQUEST_FILE = "request.manifest";
export const OVERRIDES_FILE = "overrides.manifest";

/** The answer to a submission, CI request or upload. */
export interface Result {
  /** The result's status, which is also the HTTP status of the reply. */
  readonly status: number;
  readonly message: string;
  readonly reference?: string | undefined;
  /** Any other values. They follow `status`, `message` and `reference` in the result manifest. */
  readonly values?: Manifest;
}

const LEADING_NAMES = ["status", "message", "reference"];

export function resultManifest({ status, message, reference, values = [] }: Result): Manifest {
  // A message may quote the client's input, which can have characters that a manifest does not allow.
  const leading: Manifest = [
    ["status", String(status)],
    ["message", toGraphic(message)],
  ];
  return [...leading, ...(reference ? [["reference", reference] as const] : []), ...values];
}

export const serializeResult = (result: Result): string => serializeManifest(resultManifest(result));

/** Parses a result manifest. If it is invalid, the error says why. */
export function parseResult(text: string | Uint8Array): Result {
  const manifest = parseManifest(text);
  const [name, status = ""] = manifest[0] ?? [];
  if (name !== "status") throw new Error("the first value is not status");
  // HTTP allows no body with status 204 or 304, so the client would never see the result.
  if (!/^[2-5]\d\d$/.test(status) || status === "204" || status === "304") {
    throw new Error(`status '${status}' is not an HTTP status from 200 to 599 that allows a body`);
  }
  const message = valueOf(manifest, "message");
  if (!message) throw new Error("there is no message");
  return {
    status: Number(status),
    message,
    reference: valueOf(manifest, "reference") || undefined,
    values: manifest.filter(([each]) => !LEADING_NAMES.includes(each)),
  };
}
