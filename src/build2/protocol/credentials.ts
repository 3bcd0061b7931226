import { type KeyObject, sign, verify } from "node:crypto";
import { parseManifest } from "../../manifest/parse.js";
import { serializeManifest } from "../../manifest/serialize.js";
import { parseSignature } from "./challenge.js";
import { requiredValue } from "./values.js";

// The exchange in which an agent gets a repository's credentials. It is our addition to upstream's protocol.

/** Announces the exchange. It is a header of the task response, so that the manifests stay as stock agents know them. */
export const CREDENTIALS_HEADER = "brep-credentials-url";

interface CredentialsRequest {
  readonly session: string;
  readonly signature: Buffer;
}

/** What the agent signs. Naming the URL keeps one server from using the signature at another. */
export interface CredentialsClaim {
  readonly url: string;
  readonly session: string;
  readonly challenge: string;
}

// The signed challenge of a result would not do as a proof: upload handlers see it, and any server can ask for it.
const textOf = ({ url, session, challenge }: CredentialsClaim): Buffer =>
  Buffer.from(`build-credentials\n${url}\n${session}\n${challenge}\n`);

export function serializeCredentialsRequest(claim: CredentialsClaim, privateKey: KeyObject): string {
  return serializeManifest([
    ["session", claim.session],
    ["signature", sign("sha256", textOf(claim), privateKey).toString("base64")],
  ]);
}

export function parseCredentialsRequest(input: Uint8Array): CredentialsRequest {
  const manifest = parseManifest(input);
  return {
    session: requiredValue(manifest, "session", "credentials request"),
    signature: parseSignature(requiredValue(manifest, "signature", "credentials request")),
  };
}

export const isProofOf = (claim: CredentialsClaim, signature: Buffer, publicKey: KeyObject): boolean =>
  verify("sha256", textOf(claim), publicKey, signature);

export const serializeCredentials = (credentials: string): string => serializeManifest([["credentials", credentials]]);

export const parseCredentials = (input: string): string =>
  requiredValue(parseManifest(input), "credentials", "credentials response");
