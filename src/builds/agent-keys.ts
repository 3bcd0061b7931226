import { createPublicKey, type KeyObject } from "node:crypto";
import { readdir, readFile, stat } from "node:fs/promises";
import path from "node:path";
import { keyFingerprint } from "../build2/protocol/challenge.js";
import { messageOf } from "../platform/errors/message.js";
import { UserError } from "../platform/errors/user-error.js";

/** The public keys of the agents that the operator trusts, by fingerprint. */
export type AgentKeys = ReadonlyMap<string, KeyObject>;

export function parseAgentKey(pem: string): KeyObject {
  if (pem.includes("PRIVATE KEY-----")) {
    throw new Error("this is a private key; extract the public one with: openssl pkey -pubout");
  }
  let key: KeyObject;
  try {
    key = createPublicKey(pem.replace(/^\uFEFF/, ""));
  } catch {
    throw new Error("not a public key in PEM format");
  }
  if (key.asymmetricKeyType !== "rsa")
    throw new Error(`agents sign with RSA, but this key is ${key.asymmetricKeyType}`);
  return key;
}

/** Reads the `*.pem` files of the `build-bot-agent-keys` directory. */
export async function loadAgentKeys(directory: string): Promise<AgentKeys> {
  const keys = new Map<string, KeyObject>();
  let reading = directory;
  try {
    for (const name of await readdir(directory)) {
      reading = path.join(directory, name);
      if (!name.endsWith(".pem") || name.startsWith(".") || !(await stat(reading)).isFile()) continue;
      const key = parseAgentKey(await readFile(reading, "utf8"));
      keys.set(keyFingerprint(key), key);
    }
  } catch (error) {
    throw new UserError(`build-bot-agent-keys: ${reading}: ${messageOf(error)}`);
  }
  return keys;
}
