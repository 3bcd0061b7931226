import { type RequestHandler, Router } from "express";
import { packageNameProblem } from "../../build2/name.js";
import type { Config } from "../../config/config.js";
import type { Problem } from "../../config/problem.js";
import { BUILTIN_PREFIX } from "../../config/value-types.js";
import { assetRouter } from "../../pages/assets.js";
import { readFragment } from "../../pages/fragment-file.js";
import { PageRequest } from "../../pages/page-request.js";
import { PATHS, type PageHandler, VIEWS } from "../../pages/routes.js";
import { UserError } from "../../platform/errors/user-error.js";
import { exchangeOf, type WebFunction } from "../../platform/http/exchange.js";
import type { Feature } from "../feature.js";
import { checkListings } from "../listings-check.js";
import type { ServerParts } from "../parts.js";

export { probeListings as probe } from "../listings-check.js";

/** Leaves a path to the next route unless its parts could name a package or a build. */
const skipImplausiblePaths: RequestHandler = ({ params }, _, next) => {
  const isName = params.name === undefined || !packageNameProblem(String(params.name));
  next(isName && !/\p{Cc}/u.test(Object.values(params).join("")) ? undefined : "route");
};

export async function check(config: Config): Promise<Problem[]> {
  const problems = await checkListings(config);
  for (const option of ["submit-form", "ci-form"] as const) {
    const file = config[option];
    if (file === undefined || file.startsWith(BUILTIN_PREFIX)) continue;
    await readFragment(file).catch((error) => {
      // A file that cannot be read is reported by `checkIntake`, so only invalid content is reported here.
      if (error instanceof UserError) problems.push(config.problem(option, error.message));
    });
  }
  return problems;
}

export function start({ pages }: ServerParts): Feature {
  // These are read now, so that the log has their problems from the start.
  void pages.loadtab?.();
  void pages.reviews?.();
  const serve =
    (answer: PageHandler<void>): WebFunction =>
    (exchange) =>
      answer(new PageRequest(pages, exchange));
  const router = Router({ caseSensitive: true });
  for (const [path, answer] of Object.entries(PATHS)) {
    router.get(path, skipImplausiblePaths, (_, response) => serve(answer)(exchangeOf(response)));
  }
  return {
    views: Object.fromEntries(Object.entries(VIEWS).map(([name, answer]) => [name, serve(answer)])),
    router,
    openRouter: Router().use("/@", assetRouter()),
  };
}
