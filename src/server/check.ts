import { createSecureContext } from "node:tls";
import { leftInApache } from "../config/apache.js";
import type { Config } from "../config/config.js";
import type { Problem } from "../config/problem.js";
import { directoryProblem, readProblem } from "../fsops/usable.js";
import { databaseFileProblem } from "../platform/db/loss.js";
import { messageOf } from "../platform/errors/message.js";
import { readTlsFiles } from "../platform/http/listener.js";
import { featuresOf } from "./features.js";
import { tlsFilesOf } from "./tls.js";

async function tlsProblems(config: Config): Promise<Problem[]> {
  const names = ["tls-certificate", "tls-key"] as const;
  if (names.every((name) => config[name] === undefined)) return [];
  const problems = names.flatMap((name, index) => {
    const file = config[name];
    if (file === undefined) return config.problem(names[1 - index] ?? name, `${name} is needed too`);
    const problem = readProblem(file);
    return problem ? config.problem(name, problem) : [];
  });
  const tls = tlsFilesOf(config);
  if (problems.length > 0 || !tls) return problems;
  try {
    createSecureContext(readTlsFiles(tls));
    return [];
  } catch (error) {
    return [
      config.problem("tls-certificate", `it and tls-key are no PEM certificate with its key: ${messageOf(error)}`),
    ];
  }
}

/** Finds the problems that depend on this machine, such as missing files and unwritable directories. */
export async function checkSite(config: Config): Promise<Problem[]> {
  const stateDirectory = config["state-dir"];
  const state =
    directoryProblem(stateDirectory) ?? databaseFileProblem({ stateDirectory, url: config["database-url"] });
  const problems = [...(state ? [config.problem("state-dir", state)] : []), ...(await tlsProblems(config))];
  problems.push(...leftInApache(config));
  for (const feature of featuresOf(config)) problems.push(...((await feature.check?.(config)) ?? []));
  return problems;
}
