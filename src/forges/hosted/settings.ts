import { readFileSync } from "node:fs";
import type { Config } from "../../config/config.js";
import type { Problem } from "../../config/problem.js";
import { messageOf } from "../../platform/errors/message.js";

// This folder has what the adapters of Gitea and GitLab share. Both take one token and set one status on a commit.

export type HostedName = "gitea" | "gitlab";

export interface Settings {
  readonly name: HostedName;
  /** The forge's root URL, ending in a slash. */
  readonly root: string;
  readonly token: string;
  readonly webhookSecret: string;
}

const readSecret = (file: string): string => readFileSync(file, "utf8").trim();

function urlProblem(url: string): string | undefined {
  const { username, password, search, hash, pathname } = new URL(url);
  if (username || password || search || hash) return "the URL must have no login, query or fragment";
  return /\/api\/v\d\/?$/.test(pathname) ? "expected the forge's root URL, without /api/" : undefined;
}

function secretProblem(file: string): string | undefined {
  try {
    const secret = readSecret(file);
    if (secret === "") return `${file} is empty`;
    return /^[ -~]+$/.test(secret) ? undefined : `${file} must hold one line of ASCII text`;
  } catch (error) {
    return messageOf(error);
  }
}

export function checkSettings(config: Config, name: HostedName): Problem[] {
  const checks = [
    [`ci-${name}-url`, urlProblem],
    [`ci-${name}-token-file`, secretProblem],
    [`ci-${name}-webhook-secret-file`, secretProblem],
  ] as const;
  return checks.flatMap(([option, problemOf]) => {
    const value = config[option];
    const message = value === undefined ? `must be set along with the other ci-${name}-* options` : problemOf(value);
    return message === undefined ? [] : config.problem(option, message);
  });
}

/** Reads the settings, which must have passed `checkSettings`. */
export function readSettings(config: Config, name: HostedName): Settings {
  return {
    name,
    root: new URL(config[`ci-${name}-url`] ?? "").href.replace(/\/*$/, "/"),
    token: readSecret(config[`ci-${name}-token-file`] ?? ""),
    webhookSecret: readSecret(config[`ci-${name}-webhook-secret-file`] ?? ""),
  };
}

/** Encodes a name that has slashes, such as a repository's or a branch's, for the path of a URL. */
export const encodePath = (name: string): string => name.split("/").map(encodeURIComponent).join("/");

/** A payload's own URLs are never used, so that the token goes only to the forge that the operator named. */
export const cloneUrl = ({ root }: Settings, path: string): string => `${root}${encodePath(path)}.git`;
