import { constants, type KeyObject, privateEncrypt, publicDecrypt, randomBytes } from "node:crypto";
import { sha256 } from "../../fsops/sha256.js";
import { Refusal } from "../../platform/errors/refusal.js";

// An agent authenticates by signing the challenge text directly with RSA, without hashing it first.

const padding = constants.RSA_PKCS1_PADDING;

export const newChallenge = (): string => randomBytes(32).toString("hex");

export function keyFingerprint(publicKey: KeyObject): string {
  return sha256(publicKey.export({ type: "spki", format: "der" }));
}

export function signChallenge(challenge: string, privateKey: KeyObject): Buffer {
  return privateEncrypt({ key: privateKey, padding }, Buffer.from(challenge));
}

export function isSignatureOf(challenge: string, signature: Uint8Array, publicKey: KeyObject): boolean {
  try {
    return publicDecrypt({ key: publicKey, padding }, signature).equals(Buffer.from(challenge));
  } catch {
    return false;
  }
}

/** Decodes a signed challenge: base64, in one line or several. */
export function parseSignature(text: string): Buffer {
  const compact = text.replace(/\s+/g, "");
  if (compact.length % 4 !== 0 || !/^[A-Za-z\d+/]+={0,2}$/.test(compact)) throw new Refusal(400, "invalid challenge");
  return Buffer.from(compact, "base64");
}
