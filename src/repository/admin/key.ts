// @peculiar/x509 fails to load unless reflect-metadata was loaded first.
import "reflect-metadata";
import { KeyObject, webcrypto } from "node:crypto";
import * as x509 from "@peculiar/x509";
import { certificateProblem } from "../../build2/certificate.js";
import { UserError } from "../../platform/errors/user-error.js";
import { operator } from "../../site/audit/entry.js";
import { type Keys, parseKeyOf } from "../keys.js";
import type { Repository } from "../repository.js";
import { applySettings, refuseForeignFiles, type SectionMap } from "../sections.js";

const RSA = {
  name: "RSASSA-PKCS1-v1_5",
  hash: "SHA-256",
  modulusLength: 3072,
  publicExponent: new Uint8Array([1, 0, 1]),
};
const DAY_MILLISECONDS = 24 * 60 * 60 * 1000;

interface Subject {
  /** The host and path of the repositories that the certificate is valid for, such as `example.org`. */
  readonly name: string;
  readonly organization: string;
  readonly email: string;
  readonly days: number;
}

/** Generates and stores a private key, and resolves to a self-signed certificate for it. */
export async function generateCertificate(keys: Keys, { name, organization, email, days }: Subject): Promise<string> {
  const pair = await webcrypto.subtle.generateKey(RSA, true, ["sign", "verify"]);
  const certificate = await x509.X509CertificateGenerator.createSelfSigned(
    {
      // The names are passed as `utf8String` values, because the library interprets escapes in plain strings.
      name: new x509.Name([{ O: [{ utf8String: organization }] }, { CN: [{ utf8String: `name:${name}` }] }]),
      extensions: [new x509.SubjectAlternativeNameExtension([{ type: "email", value: email }])],
      notAfter: new Date(Date.now() + days * DAY_MILLISECONDS),
      signingAlgorithm: RSA,
      keys: pair,
    },
    webcrypto,
  );
  const pem = certificate.toString("pem").trim();
  await keys.store(pem, KeyObject.from(pair.privateKey));
  return pem;
}

/** Stores the key of a certificate that was made elsewhere. */
export async function installKey(keys: Keys, certificate: string, key: Buffer, keyFile: string): Promise<void> {
  const problem = certificateProblem(certificate);
  if (problem) throw new UserError(`bpkg would refuse it: ${problem}`);
  await keys.store(certificate, parseKeyOf(certificate, key, keyFile));
}

/** Signs the repository, and all later changes, with this certificate. Its key must be stored already. */
export async function useCertificate(repository: Repository, certificate: string, sections: SectionMap): Promise<void> {
  await repository.change(async (draft) => {
    if (draft.base.generation === "") await refuseForeignFiles(repository.layout);
    draft.setCertificate(certificate, operator());
    await applySettings(repository.layout, draft, sections);
    draft.rewriteAll();
  });
}
