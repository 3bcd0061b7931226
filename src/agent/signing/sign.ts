import { createSign, type KeyObject } from "node:crypto";
import { createReadStream } from "node:fs";
import { writeFile } from "node:fs/promises";
import path from "node:path";
import { sha256Of } from "../../fsops/sha256.js";
import { seal } from "./envelope.js";
import { type Provenance, statementAbout } from "./provenance.js";

export const signatureFile = (archive: string): string => `${archive}.sig`;
export const provenanceFile = (archive: string): string => `${archive}.intoto.jsonl`;

async function writeProvenance(file: string, sha256: string, provenance: Provenance, key: KeyObject): Promise<void> {
  const subject = { name: path.basename(file), digest: { sha256 } };
  const envelope = seal(Buffer.from(JSON.stringify(statementAbout(subject, provenance))), key);
  await writeFile(provenanceFile(file), `${JSON.stringify(envelope)}\n`);
}

/**
 * Writes the signed provenance of a file whose every byte a build chose. It gets no detached signature, because the
 * file could be a forged statement, for which that signature would then vouch.
 */
export async function attestFile(file: string, provenance: Provenance, key: KeyObject): Promise<void> {
  await writeProvenance(file, await sha256Of(createReadStream(file)), provenance, key);
}

/** Writes the archive's detached signature and its signed provenance beside it. */
export async function signArtifact(archive: string, provenance: Provenance, key: KeyObject): Promise<void> {
  const signature = createSign("sha256");
  const sha256 = await sha256Of(createReadStream(archive), (chunk) => signature.update(chunk));
  await writeFile(signatureFile(archive), signature.sign(key));
  await writeProvenance(archive, sha256, provenance, key);
}
