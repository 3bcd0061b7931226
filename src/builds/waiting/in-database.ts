import { UserError } from "../../platform/errors/user-error.js";
import { readableText } from "../../platform/log/readable-text.js";
import { linesOf } from "../logs/lines.js";
import type { BuildFilter, BuildInfo, BuildQueries } from "../queries/types.js";
import type { FollowedBuild, OutputSource } from "./follow.js";
import type { ProgressSource } from "./verdict.js";

const ALL = { offset: 0, limit: Number.MAX_SAFE_INTEGER };

export function progressInDatabase(queries: BuildQueries, filter: BuildFilter & { tenant: string }): ProgressSource {
  return async () => {
    if (!(await queries.tenant(filter.tenant))) throw new UserError(`there is no tenant '${filter.tenant}'`);
    return queries.summary(filter);
  };
}

function followed(build: BuildInfo): FollowedBuild {
  const { state, status, result, isForced } = build;
  if (state !== "built" || isForced || !status || !result) return { ...build, result: undefined };
  const operations = result.operations.map(({ name }) => name);
  return { ...build, result: { id: String(result.finishedAt), status, operations } };
}

export function outputInDatabase(queries: BuildQueries, filter: BuildFilter): OutputSource {
  return {
    builds: async () => (await queries.builds(filter, ALL)).items.map(followed),
    async live(build, after) {
      const output = await queries.live(build, after);
      return output && { ...output, id: String(output.startedAt) };
    },
    async *log(build, operation) {
      yield* linesOf(readableText((await queries.logs(build, operation)).read(operation)));
    },
  };
}
