import type { Config } from "../config/config.js";
import { isError, type Problem } from "../config/problem.js";
import { configuredAdapters } from "../forges/adapters.js";
import { setupProblems, usableAdapters } from "../forges/setup.js";
import { allowListEntryProblem } from "../platform/net/allow-list.js";

function publishingProblems(config: Config): Problem[] {
  return [...config["ci-forge-publish"]].flatMap(([key, places]) =>
    [
      config["submit-data"] === undefined && "submit-data is needed too",
      config["submit-handler"] === "builtin:git" && "builtin:git wants a proof that only bdep publish can push",
      ...places.map((place) =>
        /^[\w.@+-]+$/.test(key) && place ? allowListEntryProblem(place) : "expected a token's name, '=' and a location",
      ),
    ].flatMap((message) => (message ? config.problem("ci-forge-publish", message, { key }) : [])),
  );
}

export async function checkForges(config: Config): Promise<Problem[]> {
  const problems = publishingProblems(config);
  for (const key of config["ci-forge-share"]) {
    const problem = allowListEntryProblem(key);
    if (problem) problems.push(config.problem("ci-forge-share", problem, { key }));
  }
  for (const entry of configuredAdapters(config)) {
    for (const problem of await setupProblems(config, entry)) {
      const warning = {
        ...problem,
        severity: "warning",
        message: `${problem.message}; ?ci-${entry.name} is off`,
      } as const;
      problems.push(entry.isLenient && isError(problem) ? warning : problem);
    }
  }
  return problems;
}

export async function probeForges(config: Config): Promise<Problem[]> {
  const probes = (await usableAdapters(config)).map(async ({ load }) => (await (await load()).create(config)).probe());
  return (await Promise.all(probes)).flat();
}
