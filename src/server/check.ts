import { createSecureContext } from "node:tls";
import { leftInApache } from "../config/apache.js";
import type { Config } from "../config/config.js";
import { repositoryDirectory } from "../config/options/repository.js";
import type { Problem } from "../config/problem.js";
import { directoryProblem, readProblem } from "../fsops/usable.js";
import { databaseFileProblem } from "../platform/db/loss.js";
import { messageOf } from "../platform/errors/message.js";
import { UserError } from "../platform/errors/user-error.js";
import { readTlsFiles } from "../platform/http/listener.js";
import { EMPTY } from "../repository/snapshot.js";
import { Layout } from "../repository/store/layout.js";
import { readSnapshot } from "../repository/store/read.js";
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
  for (const feature of await featuresOf(config)) problems.push(...((await feature.check?.(config)) ?? []));
  return problems;
}

/** Asks other servers, such as forges, whether they accept the site's credentials. */
export async function probeSite(config: Config): Promise<Problem[]> {
  const found = await Promise.all((await featuresOf(config)).map((feature) => feature.probe?.(config) ?? []));
  return found.flat();
}

/** Reads the repository's index. This is not part of `checkSite`, because a starting server reads the index anyway. */
export async function checkIndex(config: Config): Promise<Problem[]> {
  const directory = repositoryDirectory(config);
  try {
    if (directory !== undefined) await readSnapshot(new Layout(directory), EMPTY);
    return [];
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    return [config.problem("repository-dir", error.message)];
  }
}
