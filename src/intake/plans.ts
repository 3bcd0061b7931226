import path from "node:path";
import type { Config } from "../config/config.js";
import { DEFAULT_MAX_SIZE } from "../config/options/intake.js";
import { ciKind, type RequestKind, SUBMIT, uploadKind } from "./kind.js";

/** The configuration of one inbox, gathered from the `submit-*`, `ci-*` or `upload-*` options. */
export interface InboxPlan {
  readonly kind: RequestKind;
  /** The prefix of the options' names. */
  readonly family: "submit" | "ci" | "upload";
  /** The upload type, for an inbox of the `upload` family. */
  readonly key?: string;
  readonly dataDirectory: string;
  readonly tempDirectory: string;
  readonly maxSize: number;
  readonly email: string | undefined;
  readonly handler: string | undefined;
  readonly handlerArguments: readonly string[];
  readonly handlerTimeout: number | undefined;
}

const defaultTemp = (dataDirectory: string): string => path.join(dataDirectory, ".tmp");

function plainPlan(config: Config, family: "submit" | "ci"): InboxPlan[] {
  const dataDirectory = config[`${family}-data`];
  if (dataDirectory === undefined) return [];
  return [
    {
      kind: family === "submit" ? SUBMIT : ciKind(config["ci-email-subject"]),
      family,
      dataDirectory,
      tempDirectory: config[`${family}-temp`] ?? defaultTemp(dataDirectory),
      maxSize: config[`${family}-max-size`],
      email: config[`${family}-email`],
      handler: config[`${family}-handler`],
      handlerArguments: config[`${family}-handler-argument`],
      handlerTimeout: config[`${family}-handler-timeout`],
    },
  ];
}

function uploadPlan(config: Config, key: string, dataDirectory: string): InboxPlan {
  return {
    kind: uploadKind(key),
    family: "upload",
    key,
    dataDirectory,
    tempDirectory: config["upload-temp"].get(key) ?? defaultTemp(dataDirectory),
    maxSize: config["upload-max-size"].get(key) ?? DEFAULT_MAX_SIZE,
    email: config["upload-email"].get(key) || undefined,
    handler: config["upload-handler"].get(key),
    handlerArguments: config["upload-handler-argument"].get(key) ?? [],
    handlerTimeout: config["upload-handler-timeout"].get(key),
  };
}

/** Returns the configuration of an inbox for each kind of request that has a data directory. */
export function inboxPlans(config: Config): InboxPlan[] {
  return [
    ...plainPlan(config, "submit"),
    ...plainPlan(config, "ci"),
    ...[...config["upload-data"]].map(([type, directory]) => uploadPlan(config, type, directory)),
  ];
}
