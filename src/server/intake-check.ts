import { existsSync } from "node:fs";
import { BUILTINS } from "../builtin/registry.js";
import type { Config } from "../config/config.js";
import type { Problem } from "../config/problem.js";
import { BUILTIN_PREFIX } from "../config/value-types.js";
import { directoryProblem, isSameFileSystem, readProblem } from "../fsops/usable.js";
import { type InboxPlan, inboxPlans } from "../intake/plans.js";
import { allowListEntryProblem } from "../platform/net/allow-list.js";
import { findProgram, isExecutableFile } from "../platform/process/find-program.js";

function directoryProblems(config: Config, { family, key, dataDirectory, tempDirectory }: InboxPlan): Problem[] {
  const data = directoryProblem(dataDirectory);
  if (data) return [config.problem(`${family}-data`, data, { key })];
  const temp =
    directoryProblem(tempDirectory) ??
    (isSameFileSystem(dataDirectory, tempDirectory)
      ? undefined
      : `${tempDirectory} and ${dataDirectory} are on different file systems, so a request cannot move in one step`);
  return temp ? [config.problem(`${family}-temp`, temp, { key })] : [];
}

async function handlerProblems(config: Config, { family, handler, handlerArguments }: InboxPlan): Promise<string[]> {
  if (handler === undefined) return [];
  if (!handler.startsWith(BUILTIN_PREFIX)) {
    if (isExecutableFile(handler)) return [];
    return [`${handler} ${existsSync(handler) ? "is not an executable file" : "does not exist"}`];
  }
  const builtin = BUILTINS.get(handler.slice(BUILTIN_PREFIX.length));
  if (builtin?.takes === family) return (await builtin.load()).check(handlerArguments, config);
  const known = [...BUILTINS].flatMap(([name, { takes }]) => (takes === family ? BUILTIN_PREFIX + name : []));
  return [`${handler} is no bundled ${family} handler; there are: ${known.join(", ")}`];
}

function formProblems(config: Config): Problem[] {
  return (["submit-form", "ci-form"] as const).flatMap((option) => {
    const form = config[option];
    if (form === undefined || form === `${BUILTIN_PREFIX}default`) return [];
    const problem = form.startsWith(BUILTIN_PREFIX) ? "the only bundled form is builtin:default" : readProblem(form);
    return problem ? config.problem(option, problem) : [];
  });
}

/** Warns of options for an upload type that has no `upload-data`, because the type is most likely misspelled. */
function strayTypeProblems(config: Config): Problem[] {
  const suffixes = ["temp", "max-size", "email", "handler", "handler-argument", "handler-timeout"] as const;
  return suffixes.flatMap((suffix) =>
    [...config[`upload-${suffix}`].keys()]
      .filter((key) => !config["upload-data"].has(key))
      .map((key) =>
        config.problem(`upload-${suffix}`, `type '${key}' has no upload-data`, { key, severity: "warning" }),
      ),
  );
}

function mailProblems(config: Config, plans: readonly InboxPlan[]): Problem[] {
  const plan = plans.find(({ email }) => email !== undefined);
  if (!plan || config["smtp-url"] !== undefined || findProgram("sendmail")) return [];
  const message = "sendmail is not on PATH and smtp-url is not set, so mail will wait in the spool";
  return [config.problem(`${plan.family}-email`, message, { key: plan.key, severity: "warning" })];
}

function allowListProblems(config: Config): Problem[] {
  return config["ci-repository-allow"].flatMap((entry) => {
    const problem = allowListEntryProblem(entry);
    return problem ? config.problem("ci-repository-allow", problem, { key: entry }) : [];
  });
}

export async function checkIntake(config: Config): Promise<Problem[]> {
  const plans = inboxPlans(config);
  const problems = [...formProblems(config), ...strayTypeProblems(config), ...mailProblems(config, plans)];
  problems.push(...allowListProblems(config));
  for (const plan of plans) {
    const { family, key } = plan;
    problems.push(...directoryProblems(config, plan));
    for (const message of await handlerProblems(config, plan)) {
      problems.push(config.problem(`${family}-handler`, message, { key }));
    }
  }
  return problems;
}
