import { type KeyObject, sign, verify } from "node:crypto";
import { z } from "zod";
import { fingerprintOf } from "./keys.js";

// This file implements the Dead Simple Signing Envelope (DSSE), in which in-toto tools expect a statement.

const PAYLOAD_TYPE = "application/vnd.in-toto+json";

export const envelopeSchema = z.object({
  payloadType: z.literal(PAYLOAD_TYPE),
  payload: z.base64(),
  signatures: z.array(z.object({ keyid: z.string().optional(), sig: z.base64() })).min(1),
});
type Envelope = z.infer<typeof envelopeSchema>;

/** The signed bytes include the payload's type, so that a signature cannot be reused for another kind of data. */
function signedBytes(payload: Buffer): Buffer {
  return Buffer.concat([Buffer.from(`DSSEv1 ${PAYLOAD_TYPE.length} ${PAYLOAD_TYPE} ${payload.length} `), payload]);
}

export function seal(payload: Buffer, key: KeyObject): Envelope {
  const sig = sign("sha256", signedBytes(payload), key).toString("base64");
  return {
    payloadType: PAYLOAD_TYPE,
    payload: payload.toString("base64"),
    signatures: [{ keyid: fingerprintOf(key), sig }],
  };
}

/** Returns the envelope's payload and its signer, or `undefined` if none of `keys` signed it. */
export function unseal(
  envelope: Envelope,
  keys: readonly KeyObject[],
): { payload: Buffer; signer: KeyObject } | undefined {
  const payload = Buffer.from(envelope.payload, "base64");
  const signed = signedBytes(payload);
  const signer = keys
    .filter((key) => key.asymmetricKeyType === "rsa" || key.asymmetricKeyType === "ec")
    .find((key) => envelope.signatures.some(({ sig }) => verify("sha256", signed, key, Buffer.from(sig, "base64"))));
  return signer && { payload, signer };
}
