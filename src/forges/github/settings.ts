import { createPrivateKey, type KeyObject } from "node:crypto";
import { readFileSync } from "node:fs";
import type { Config } from "../../config/config.js";
import type { Problem } from "../../config/problem.js";
import { messageOf } from "../../platform/errors/message.js";

export interface AppSettings {
  readonly id: string;
  readonly name: string;
  readonly key: KeyObject;
}

export interface Settings {
  /** It has no final slash. */
  readonly apiUrl: string;
  readonly secret: string;
  readonly apps: ReadonlyMap<string, AppSettings>;
}

function readSecret(file: string): string {
  const secret = readFileSync(file, "utf8").trim();
  if (secret === "") throw new Error(`${file} is empty`);
  return secret;
}

function readKey(file: string): KeyObject {
  const pem = readFileSync(file);
  try {
    const key = createPrivateKey(pem);
    if (key.asymmetricKeyType === "rsa" && (key.asymmetricKeyDetails?.modulusLength ?? 0) >= 2048) return key;
  } catch {
    // OpenSSL's message would not help.
  }
  throw new Error(`${file} is not an App's private key; use the .pem file that GitHub generated`);
}

/** Reads the files that the options name. The settings are complete only if no problem is an error. */
export function readSettings(config: Config): { settings: Settings; problems: Problem[] } {
  const problems: Problem[] = [];
  const complain = (...problem: Parameters<Config["problem"]>): void => void problems.push(config.problem(...problem));
  const [keys, names] = [config["ci-github-app-id-private-key"], config["ci-github-app-id-name"]];

  let secret = "";
  try {
    secret = readSecret(config["ci-github-app-webhook-secret"] ?? "");
  } catch (error) {
    complain("ci-github-app-webhook-secret", messageOf(error));
  }
  if (keys.size === 0) complain("ci-github-app-webhook-secret", "needs 'ci-github-app-id-private-key ID=FILE'");

  const apps = new Map<string, AppSettings>();
  for (const [id, file] of keys) {
    const name = names.get(id) ?? "";
    if (!name) complain("ci-github-app-id-private-key", `needs 'ci-github-app-id-name ${id}=NAME'`, { key: id });
    try {
      apps.set(id, { id, name, key: readKey(file) });
    } catch (error) {
      complain("ci-github-app-id-private-key", messageOf(error), { key: id });
    }
  }
  for (const id of names.keys()) {
    if (keys.has(id)) continue;
    complain("ci-github-app-id-name", `App ${id} has no private key, so it is off`, { key: id, severity: "warning" });
  }

  const { origin, pathname, href } = new URL(config["ci-github-api-url"]);
  if (href !== origin + pathname) complain("ci-github-api-url", "must have no login, query or fragment");
  return { settings: { apiUrl: (origin + pathname).replace(/\/+$/, ""), secret, apps }, problems };
}
