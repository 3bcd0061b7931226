import { loadAgentKeys } from "../builds/agent-keys.js";
import { loadBuildtab } from "../builds/buildtab.js";
import type { Config } from "../config/config.js";
import { toolchainName } from "../config/options/builds.js";
import type { Problem } from "../config/problem.js";
import { nameProblem } from "../manifest/text.js";
import { messageOf } from "../platform/errors/message.js";
import { gitProblem } from "../sources/git/version.js";

/** A compressed log is one database value. PostgreSQL returns it in hexadecimal, and limits that text to 1 GB. */
const MAX_RESULT_SIZE = 500_000_000;

async function checkBuildtab(config: Config, file: string): Promise<Problem[]> {
  const warn = (message: string): Problem[] => [config.problem("build-config", message, { severity: "warning" })];
  try {
    const buildtab = await loadBuildtab(file);
    if (buildtab.configs.length === 0) return warn(`${file} lists no configurations, so nothing is built`);
    if (buildtab.configs.some((line) => buildtab.belongs(line, "default"))) return [];
    return warn(`no configuration in ${file} has the class default, so only packages that name a class are built`);
  } catch (error) {
    return messageOf(error)
      .split("\n")
      .map((line) => config.problem("build-config", line));
  }
}

async function checkKeys(config: Config): Promise<Problem[]> {
  const name = "build-bot-agent-keys";
  const warn = (message: string): Problem[] => [config.problem(name, message, { severity: "warning" })];
  const directory = config[name];
  if (directory === undefined) {
    const isGuarded = config["require-token"].length > 0;
    return isGuarded ? warn("unset, so tasks and results need no credentials, whatever require-token says") : [];
  }
  try {
    return (await loadAgentKeys(directory)).size > 0 ? [] : warn(`${directory} holds no *.pem file`);
  } catch (error) {
    return [config.problem(name, messageOf(error).replace(`${name}: `, ""))];
  }
}

/** A missing or unusable git is only a warning, because CI requests for pkg repositories work without it. */
async function checkGit(config: Config): Promise<Problem[]> {
  const problem = config["ci-handler"] === "builtin:load" ? await gitProblem() : undefined;
  if (!problem) return [];
  return [config.problem("ci-handler", `requests for git repositories will fail: ${problem}`, { severity: "warning" })];
}

function checkWindows(config: Config): Problem[] {
  return (["soft", "hard"] as const).flatMap((kind) => {
    const [start, stop] = [`build-alt-${kind}-rebuild-start`, `build-alt-${kind}-rebuild-stop`] as const;
    if ((config[start] === undefined) === (config[stop] === undefined)) return [];
    return config[start] === undefined
      ? config.problem(stop, `needs ${start}`)
      : config.problem(start, `needs ${stop}`);
  });
}

function checkLimits(config: Config): Problem[] {
  // Each task has a manifest value named `TYPE-upload-url`, so an upload type must be valid in such a name.
  const problems = [...config["upload-data"].keys()].flatMap((key) => {
    const problem = nameProblem(key);
    return problem ? config.problem("upload-data", `'${key}' cannot name a type: ${problem}`, { key }) : [];
  });
  const size = "build-result-request-max-size";
  return config[size] > MAX_RESULT_SIZE ? [...problems, config.problem(size, `at most ${MAX_RESULT_SIZE}`)] : problems;
}

function checkOrder(config: Config): Problem[] {
  const order = config["build-package-order"];
  if (order === "stable" || order === "random") return [];
  const message = `'${order}' is neither stable nor random, so stable is used`;
  return [config.problem("build-package-order", message, { severity: "warning" })];
}

function checkExpiry(config: Config): Problem[] {
  return [...config["build-toolchain-expiry"].keys()].flatMap((key) => {
    try {
      toolchainName.parse(key, "");
      return [];
    } catch (error) {
      return config.problem("build-toolchain-expiry", messageOf(error), { key });
    }
  });
}

export async function checkBuilds(config: Config): Promise<Problem[]> {
  const file = config["build-config"];
  const buildtab = file === undefined ? [] : await checkBuildtab(config, file);
  const others = [await checkKeys(config), await checkGit(config), checkWindows(config), checkLimits(config)];
  return [...buildtab, ...others.flat(), ...checkOrder(config), ...checkExpiry(config)];
}
