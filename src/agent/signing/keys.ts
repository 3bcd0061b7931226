import { createPrivateKey, createPublicKey, generateKeyPair, type KeyObject } from "node:crypto";
import { existsSync } from "node:fs";
import { link, readdir, readFile, rm, stat } from "node:fs/promises";
import path from "node:path";
import { promisify } from "node:util";
import { keyFingerprint } from "../../build2/protocol/challenge.js";
import { createFlushedFile, flushPath, makeDirectory, replaceFile } from "../../fsops/durable.js";
import { hasCode, unlessMissing } from "../../fsops/system-error.js";
import { UserError } from "../../platform/errors/user-error.js";

const RSA_BITS = 3072;

/** Returns the SHA-256 of the public key in DER form, by which a controller identifies an agent. */
export function fingerprintOf(key: KeyObject): string {
  return keyFingerprint(key.type === "public" ? key : createPublicKey(key));
}

export function publicPem(key: KeyObject): string {
  return createPublicKey(key).export({ type: "spki", format: "pem" }).toString();
}

/** Names the public key file of a generated key. It ends in `.pem`, because controllers read only such files. */
export function publicKeyFile(keyFile: string): string {
  return `${keyFile.replace(/\.(pem|key)$/, "")}.pub.pem`;
}

export async function readPrivateKey(file: string): Promise<KeyObject> {
  const pem = await unlessMissing(readFile(file));
  if (!pem) throw new UserError(`${file}: no such key; make one with: brep agent key ${file}`);
  let key: KeyObject;
  try {
    key = createPrivateKey(pem);
  } catch {
    throw new UserError(`${file}: expected a private key in PEM form, with no passphrase`);
  }
  if (key.asymmetricKeyType !== "rsa" && key.asymmetricKeyType !== "ec") {
    throw new UserError(`${file}: expected an RSA or ECDSA key, not ${key.asymmetricKeyType}`);
  }
  return key;
}

/** Reads a private key, or creates the key pair if there is none. Processes that race all get the same key. */
export async function readOrCreateKey(file: string): Promise<KeyObject> {
  // The public key is written last, so checking it first keeps a concurrent creation from looking like a lost key.
  const hadKey = existsSync(publicKeyFile(file));
  if (existsSync(file)) return readPrivateKey(file);
  if (hadKey) {
    throw new UserError(
      `${file} is missing, but its public half is there; restore it from a backup, or remove ${publicKeyFile(file)} ` +
        "to get a new key, which servers must then be told to trust",
    );
  }
  const { privateKey } = await promisify(generateKeyPair)("rsa", { modulusLength: RSA_BITS });
  const temporary = `${file}.${fingerprintOf(privateKey)}`;
  await makeDirectory(path.dirname(file), 0o700);
  try {
    await createFlushedFile(temporary, privateKey.export({ type: "pkcs8", format: "pem" }), 0o600);
    await link(temporary, file);
  } catch (error) {
    if (hasCode(error, "EEXIST")) return readPrivateKey(file);
    throw error;
  } finally {
    await rm(temporary, { force: true });
  }
  await flushPath(path.dirname(file));
  await replaceFile(publicKeyFile(file), publicPem(privateKey));
  return privateKey;
}

async function readPublicKey(file: string): Promise<KeyObject> {
  const pem = await readFile(file);
  try {
    return createPublicKey(pem);
  } catch {
    throw new UserError(`${file}: expected a public key in PEM form`);
  }
}

/** Reads the public key in a file, or the keys in a directory's `*.pem` files. */
export async function readPublicKeys(location: string): Promise<KeyObject[]> {
  const found = await unlessMissing(stat(location));
  if (!found) throw new UserError(`${location}: no such key`);
  if (!found.isDirectory()) return [await readPublicKey(location)];
  const names = (await readdir(location)).filter((name) => name.endsWith(".pem"));
  if (names.length === 0) throw new UserError(`${location}: holds no *.pem file`);
  return Promise.all(names.map((name) => readPublicKey(path.join(location, name))));
}
