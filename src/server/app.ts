import type { Express } from "express";
import { Refusal } from "../platform/errors/refusal.js";
import { createBaseApp } from "../platform/http/app.js";
import { answerErrors } from "../platform/http/errors.js";
import { type Exchange, exchangeOf, type WebFunction } from "../platform/http/exchange.js";
import { limitRate } from "../platform/http/rate-limit.js";
import { addressing } from "./addressing.js";
import type { Feature } from "./feature.js";
import type { ServerParts } from "./parts.js";
import { sendRefusal } from "./refusals.js";

/** Clients such as `bdep` expect a result manifest from these functions for every error, even the rate limit's 429. */
const MANIFEST_FUNCTIONS = ["submit", "ci", "upload"];

function functionsOf(parts: ServerParts, features: readonly Feature[]): Map<string, WebFunction> {
  const guarded =
    (view: WebFunction): WebFunction =>
    async (exchange) => {
      // Pages refuse POST, or a submission sent to a mistyped address would get a 200 and seem to have succeeded.
      if (exchange.request.method !== "GET" && exchange.request.method !== "HEAD") {
        exchange.response.setHeader("Allow", "GET, HEAD");
        throw new Refusal(405, "this address is a page; a request goes to ?submit, ?ci or ?upload=TYPE");
      }
      await parts.access.require(exchange, "read");
      return view(exchange);
    };
  return new Map(
    features.flatMap(({ functions = {}, views = {} }) => [
      ...Object.entries(functions),
      ...Object.entries(views).map(([name, view]) => [name, guarded(view)] as const),
    ]),
  );
}

/** The first query parameter names the function, as in `?submit`. Without one, the root shows the configured view. */
function functionNameOf(
  parts: ServerParts,
  functions: ReadonlyMap<string, WebFunction>,
  exchange: Exchange,
): string | undefined {
  if (exchange.request.path !== "/") return undefined;
  const named = exchange.query[0]?.name;
  if (named !== undefined && functions.has(named)) return named;
  // Upstream lets a GitHub App's webhook address be the root, with `root-global-view ci-github`.
  if (exchange.request.get("x-github-event") && exchange.query.some(({ name }) => name === "app-id"))
    return "ci-github";
  const view = parts.config[exchange.tenant === "" ? "root-global-view" : "root-tenant-view"];
  return functions.has(view) ? view : undefined;
}

export function createApp(parts: ServerParts, features: readonly Feature[]): Express {
  const { config } = parts;
  const functions = functionsOf(parts, features);
  const app = createBaseApp({
    log: parts.site.log,
    metrics: parts.metrics,
    metricsLabel: (response) => response.locals.functionName,
    trustedProxies: config["trusted-proxy"],
    logsQuery: true,
  });

  app.use(addressing(config.root), (_, response, next) => {
    if (response.locals.misaddressed) return next(response.locals.misaddressed);
    const exchange = exchangeOf(response);
    const name = functionNameOf(parts, functions, exchange);
    response.locals.functionName = name;
    if (name !== undefined && MANIFEST_FUNCTIONS.includes(name)) exchange.refusalFormat = "manifest";
    next();
  });
  // Live output is counted apart, so that a busy agent's output cannot get its results refused.
  const [limit, logLimit] = [limitRate(config["client-rate-limit"]), limitRate(config["client-rate-limit"])];
  app.use((request, response, next) =>
    (response.locals.functionName === "build-log" ? logLimit : limit)(request, response, next),
  );
  app.use((_, response, next) => functions.get(response.locals.functionName)?.(exchangeOf(response)) ?? next());

  for (const { openRouter } of features) if (openRouter) app.use(openRouter);
  app.use(async (_, response, next) => {
    await parts.access.require(exchangeOf(response), "read");
    next();
  });
  for (const { router } of features) if (router) app.use(router);

  app.use((_request, _response, next) => next(new Refusal(404, "not found")));
  app.use(answerErrors((exchange, refusal) => sendRefusal(parts, exchange, refusal)));
  return app;
}
