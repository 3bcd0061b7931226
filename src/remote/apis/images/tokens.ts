import { createPrivateKey, type KeyObject, randomUUID, X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { SignJWT } from "jose";
import { messageOf } from "../../../platform/errors/message.js";
import { UserError } from "../../../platform/errors/user-error.js";
import type { ImageSettings } from "./settings.js";

export const TOKEN_SECONDS = 300;
const CURVES: Readonly<Record<string, string>> = { prime256v1: "ES256", secp384r1: "ES384" };

export interface Grant {
  readonly name: string;
  readonly actions: readonly string[];
}

type TokenSettings = NonNullable<ImageSettings["tokens"]>;

function load<Loaded>(key: string, file: string, parse: (content: Buffer) => Loaded): Loaded {
  try {
    return parse(readFileSync(file));
  } catch (error) {
    throw new UserError(`images.tokens.${key}: unable to use ${file}: ${messageOf(error)}`);
  }
}

/** Signs the bearer tokens of the registry's token authentication. The registry trusts our certificate. */
export class TokenIssuer {
  private readonly key: KeyObject;
  private readonly header: { alg: string; typ: string; x5c: string[] };

  constructor(private readonly settings: TokenSettings) {
    this.key = load("key_path", settings.key_path, createPrivateKey);
    const certificate = load("cert_path", settings.cert_path, (content) => new X509Certificate(content));
    const { namedCurve = "", modulusLength = 0 } = this.key.asymmetricKeyDetails ?? {};
    const alg = this.key.asymmetricKeyType === "rsa" && modulusLength >= 2048 ? "RS256" : CURVES[namedCurve];
    if (!alg) throw new UserError("images.tokens.key_path: expected a P-256, P-384 or RSA key of 2048 bits or more");
    if (!certificate.checkPrivateKey(this.key)) throw new UserError("images.tokens.cert_path: is for another key");
    if (Date.parse(certificate.validTo) < Date.now()) throw new UserError("images.tokens.cert_path: has expired");
    this.header = { alg, typ: "JWT", x5c: [certificate.raw.toString("base64")] };
  }

  /** `subject` names the build or tenant, and appears in the registry's log. */
  issue(subject: string, grants: readonly Grant[]): Promise<string> {
    return new SignJWT({ access: grants.map((grant) => ({ type: "repository", ...grant })) })
      .setProtectedHeader(this.header)
      .setIssuer(this.settings.issuer)
      .setAudience(this.settings.service)
      .setSubject(subject)
      .setJti(randomUUID())
      .setIssuedAt()
      .setNotBefore("0s")
      .setExpirationTime(`${TOKEN_SECONDS}s`)
      .sign(this.key);
  }
}
