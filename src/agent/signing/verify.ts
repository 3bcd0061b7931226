import { createVerify, type KeyObject } from "node:crypto";
import { createReadStream } from "node:fs";
import { readFile, stat } from "node:fs/promises";
import type { z } from "zod";
import { sha256Of } from "../../fsops/sha256.js";
import { unlessMissing } from "../../fsops/system-error.js";
import { UserError } from "../../platform/errors/user-error.js";
import { escapeControls } from "../../platform/log/sinks.js";
import { envelopeSchema, unseal } from "./envelope.js";
import { fingerprintOf } from "./keys.js";
import { type CachesRecord, type Resource, type Statement, statementSchema } from "./provenance.js";
import { signatureFile } from "./sign.js";

interface Verified {
  readonly statement: Statement;
  /** The fingerprint of the key that signed the statement. */
  readonly signer: string;
}

function parseJson<T>(bytes: Buffer, schema: z.ZodType<T>, complaint: string): T {
  try {
    return schema.parse(JSON.parse(new TextDecoder().decode(bytes)));
  } catch {
    throw new UserError(complaint);
  }
}

async function readStatement(
  file: string,
  keys: readonly KeyObject[],
): Promise<{ statement: Statement; signer: KeyObject }> {
  if (!(await unlessMissing(stat(file)))?.isFile()) {
    throw new UserError(`${file}: no such file; download it from beside the archive, or give --provenance`);
  }
  const bytes = await readFile(file);
  const envelope = parseJson(bytes, envelopeSchema, `${file}: not a signed provenance file`);
  const opened = unseal(envelope, keys);
  if (!opened) {
    const claimed = envelope.signatures.map(({ keyid }) => keyid ?? "unknown");
    throw new UserError(
      keys.some((key) => claimed.includes(fingerprintOf(key)))
        ? `${file}: the signature is wrong: the file was changed after it was signed`
        : `${file}: not signed by a key that you gave; it names the key ${escapeControls(claimed.join(", "))}`,
    );
  }
  const statement = parseJson(opened.payload, statementSchema, `${file}: not the provenance of a brep build`);
  return { statement, signer: opened.signer };
}

/** Checks that one of `keys` signed the provenance, that it describes this archive, and that a `.sig` file matches. */
export async function verifyArtifact(
  archive: string,
  provenance: string,
  keys: readonly KeyObject[],
): Promise<Verified> {
  if (!(await unlessMissing(stat(archive)))?.isFile()) throw new UserError(`${archive}: no such file`);
  const verifier = createVerify("sha256");
  const sha256 = await sha256Of(createReadStream(archive), (chunk) => verifier.update(chunk));
  const { statement, signer } = await readStatement(provenance, keys);
  if (!statement.subject.some(({ digest }) => digest.sha256 === sha256)) {
    const expected = statement.subject.map(({ digest }) => digest.sha256).join(", ");
    throw new UserError(`${archive}: not the file that was signed: its SHA-256 is ${sha256}, not ${expected}`);
  }
  const detached = await unlessMissing(readFile(signatureFile(archive)));
  if (detached && !verifier.verify(signer, detached)) {
    throw new UserError(
      `${signatureFile(archive)}: not a signature of this archive by the key that signed its provenance`,
    );
  }
  return { statement, signer: fingerprintOf(signer) };
}

function describeResource({ name, uri, digest }: Resource): string {
  const digests = Object.entries(digest).map(([kind, value]) => `${kind}:${value}`);
  return [name, uri, ...digests].filter(Boolean).join(" ");
}

function describeCaches(caches: CachesRecord): string[] {
  const { sources = [], compiler } = caches ?? {};
  const objects = compiler && `${compiler.hits} of ${compiler.hits + compiler.misses} compilations`;
  const uses = [
    ...sources.map((location) => `files from ${location}`),
    ...(compiler ? [`${objects} from builds of ${compiler.reference} (${compiler.tool})`] : []),
  ];
  return uses.length > 0 ? uses : ["nothing"];
}

/** Formats verified provenance as lines for a person to read. */
export function describeVerified({ statement, signer }: Verified): string[] {
  const { buildDefinition, runDetails } = statement.predicate;
  const { externalParameters: requested, internalParameters: used, resolvedDependencies } = buildDefinition;
  const container = used.guest ? `virtual machine${used.guest.root ? ", as its root" : ""}` : "sandbox";
  const isolation = used.sandboxed ? `${container}, ${used.network ? "with" : "no"} network` : "none";
  const rows = [
    ["signed by", signer],
    ["package", `${requested.package}/${requested.version}`],
    ["target", [requested.target, ...requested.targetConfig, ...requested.packageConfig].join(" ")],
    ...resolvedDependencies.map((source, index) => [index === 0 ? "source" : "dependency", describeResource(source)]),
    ["environment", describeResource(used.environment)],
    ["isolation", used.interactive ? `${isolation}; was open to changes at a breakpoint` : isolation],
    ...(used.guest ? [["kernel", describeResource(used.guest.kernel)]] : []),
    ...(used.auxiliaries ?? []).map(({ name, label, environment }) => [
      "auxiliary",
      `${name}${label && ` (${label})`} ${describeResource(environment)}`,
    ]),
    ["recipe", describeResource(used.recipe)],
    ...Object.values(used.tools).map((version) => ["tool", version]),
    ...describeCaches(used.caches).map((use) => ["cached", use]),
    ["builder", runDetails.builder.id],
    ["time", `${runDetails.metadata.startedOn} to ${runDetails.metadata.finishedOn}`],
  ];
  return rows.map(([label, value]) => escapeControls(`${`${label}:`.padEnd(13)}${value}`));
}
