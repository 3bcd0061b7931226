import { publicDecrypt, X509Certificate } from "node:crypto";
import { parseLocation } from "./location.js";

/** A repository's certificate as bpkg shows it. */
export interface Certificate {
  readonly pem: string;
  /** The SHA-256 fingerprint, in the form that a `trust` value and bpkg's `--trust` take. */
  readonly fingerprint: string;
  /** The host and path of the repositories that the certificate is valid for. */
  readonly name: string;
  readonly organization: string;
  readonly email: string;
  readonly expires: Date;
}

function fieldsOf(certificate: X509Certificate) {
  const subject: Record<string, string | string[] | undefined> = { ...certificate.toLegacyObject().subject };
  const all = (field: string): string[] => [subject[field] ?? []].flat();
  const alternatives = (certificate.subjectAltName ?? "").split(", ").filter((name) => name.startsWith("email:"));
  const emails = [...new Set([...all("emailAddress"), ...alternatives.map((name) => name.slice("email:".length))])];
  return { commonName: all("CN").at(-1) ?? "", organization: all("O").at(-1) ?? "", emails };
}

export function describeCertificate(pem: string): Certificate {
  const certificate = new X509Certificate(pem);
  const { commonName, organization, emails } = fieldsOf(certificate);
  return {
    pem,
    fingerprint: certificate.fingerprint256,
    name: commonName.replace(/^name:/, ""),
    organization,
    email: emails[0] ?? "",
    expires: new Date(certificate.validTo),
  };
}

/** The name that a certificate needs for the repository at `url`: `example.org` for `https://pkg.example.org/1`. */
export function certificateNameFor(url: string): string {
  return parseLocation(url, "pkg").canonicalName.slice("pkg:".length);
}

/** Whether a certificate's name is valid for a repository's name. The certificate's host may start with `*` or `**`. */
export function covers(certificateName: string, repositoryName: string): boolean {
  const [pattern = "", ...prefix] = certificateName.split("/");
  const [host = "", ...components] = repositoryName.split("/");
  if (!prefix.every((component, index) => component === components[index])) return false;
  const [, stars = "", dot = "", domain = ""] = /^(\*{0,2})(\.?)(.*)$/s.exec(pattern) ?? [];
  if (host === domain) return dot === "";
  if (stars === "" || !host.endsWith(`.${domain}`)) return false;
  return stars === "**" || !host.slice(0, -domain.length - 1).includes(".");
}

/** Returns why bpkg would refuse this certificate, in general or for one of `urls`, or `undefined` if it would not. */
export function certificateProblem(pem: string, urls: readonly string[] = []): string | undefined {
  let certificate: X509Certificate;
  try {
    certificate = new X509Certificate(pem);
  } catch {
    return "the certificate is not an X.509 certificate in PEM form";
  }
  const { commonName, organization, emails } = fieldsOf(certificate);
  const { name, expires } = describeCertificate(pem);
  if (certificate.publicKey.asymmetricKeyType !== "rsa") return "the certificate's key is not an RSA key";
  if (!/^name:./.test(commonName)) return "the certificate's common name (CN) is not of the form name:HOST";
  if (!organization) return "the certificate has no organization (O)";
  if (emails.length !== 1) return `the certificate has ${emails.length} mail addresses instead of one`;
  if (expires.getTime() < Date.now()) return `the certificate expired on ${expires.toISOString().slice(0, 10)}`;
  const uncovered = urls.find((url) => !covers(name, certificateNameFor(url)));
  return uncovered && `the certificate is for ${name}, which does not cover ${uncovered}`;
}

/** Whether `signature`, as `signature.manifest` has it, was made of an index's checksum with the certificate's key. */
export function isSignedBy(pem: string, checksum: string, signature: string): boolean {
  try {
    return publicDecrypt(new X509Certificate(pem).publicKey, Buffer.from(signature, "base64")).toString() === checksum;
  } catch {
    // Decrypting throws if another key made the signature.
    return false;
  }
}
