import { execFileSync } from "node:child_process";
import fs from "node:fs";
import path from "node:path";

/** Writes `cert.pem` and `key.pem` for 127.0.0.1 and any `hosts` into `directory`, and returns the certificate. */
export function writeCertificate(directory, ...hosts) {
  const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=test";
  const rest = `-addext subjectAltName=IP:127.0.0.1${hosts.map((host) => `,DNS:${host}`).join("")} -keyout key.pem -out cert.pem`;
  execFileSync("openssl", `${request} ${rest}`.split(" "), { cwd: directory, stdio: "ignore" });
  return fs.readFileSync(path.join(directory, "cert.pem"));
}
