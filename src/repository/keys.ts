import { createPrivateKey, type KeyObject, X509Certificate } from "node:crypto";
import { readFile } from "node:fs/promises";
import path from "node:path";
import { makeDirectory, replaceFile } from "../fsops/durable.js";
import { unlessMissing } from "../fsops/system-error.js";
import { messageOf } from "../platform/errors/message.js";
import { UserError } from "../platform/errors/user-error.js";

/** Throws a `UserError` unless `pem`, read from `file`, is the private key of `certificate`. */
export function parseKeyOf(certificate: string, pem: Buffer, file: string): KeyObject {
  let key: KeyObject;
  try {
    key = createPrivateKey({ key: pem, passphrase: "" });
  } catch (error) {
    throw new UserError(`${file} is not a PEM private key without a passphrase (${messageOf(error)})`);
  }
  if (new X509Certificate(certificate).checkPrivateKey(key)) return key;
  throw new UserError(`${file} is not the key of the repository's certificate`);
}

/** Stores private keys in files named after their certificates, so that switching certificates also switches keys. */
export class Keys {
  private readonly loaded = new Map<string, KeyObject>();

  constructor(private readonly directory: string) {}

  async find(certificate: string): Promise<KeyObject> {
    let key = this.loaded.get(certificate);
    if (!key) {
      const file = this.fileOf(certificate);
      const pem = await unlessMissing(readFile(file));
      if (!pem) {
        throw new UserError(
          `the repository is signed, but its key ${file} is missing; restore it, or run 'brep repo key --replace'`,
        );
      }
      key = parseKeyOf(certificate, pem, file);
      this.loaded.set(certificate, key);
    }
    return key;
  }

  async store(certificate: string, key: KeyObject): Promise<void> {
    const file = this.fileOf(certificate);
    await makeDirectory(path.dirname(file), 0o700);
    await replaceFile(file, key.export({ type: "pkcs8", format: "pem" }), { mode: 0o600 });
  }

  fileOf(certificate: string): string {
    const fingerprint = new X509Certificate(certificate).fingerprint256.replaceAll(":", "").toLowerCase();
    return path.join(this.directory, `${fingerprint.slice(0, 16)}.pem`);
  }
}
