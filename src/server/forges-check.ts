import type { Config } from "../config/config.js";
import type { Problem } from "../config/problem.js";
import { configuredAdapters } from "../forges/adapters.js";
import { allowListEntryProblem } from "../platform/net/allow-list.js";

function requirements(config: Config): Problem[] {
  const problems = (["ci-data", "ci-handler", "build-config"] as const)
    .filter((name) => config[name] === undefined)
    .map((name) => config.problem(name, "it must be set to build a forge's commits"));
  if (config["ci-handler"] !== undefined && config["ci-handler"] !== "builtin:load") {
    const message = "a forge's commits are built only if it runs the bundled load handler on this configuration";
    problems.push(config.problem("ci-handler", message, { severity: "warning" }));
  }
  return problems;
}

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
  const problems = [...requirements(config), ...publishingProblems(config)];
  for (const key of config["ci-forge-share"]) {
    const problem = allowListEntryProblem(key);
    if (problem) problems.push(config.problem("ci-forge-share", problem, { key }));
  }
  for (const { load } of configuredAdapters(config)) problems.push(...(await (await load()).check(config)));
  return problems;
}

export async function probeForges(config: Config): Promise<Problem[]> {
  const probes = configuredAdapters(config).map(async ({ load }) => (await (await load()).create(config)).probe());
  return (await Promise.all(probes)).flat();
}
