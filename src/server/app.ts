import express, { type Express, type RequestHandler } from "express";
import { openAccess } from "../auth/access.js";
import { Refusal } from "../errors/refusal.js";
import { type Exchange, exchangeOf, type WebFunction } from "../http/exchange.js";
import { Counter, Histogram, openMetrics } from "../site/metrics.js";
import type { Site } from "../site/site.js";
import { accessLog } from "./access-log.js";
import { addressing } from "./addressing.js";
import type { Feature } from "./feature.js";
import { limitRate } from "./rate-limit.js";
import { answerErrors } from "./refusals.js";

/** Their clients read a refusal only as a result manifest, even one that comes before the function runs. */
const MANIFEST_FUNCTIONS = ["submit", "ci", "upload"];

function functionsOf(site: Site, features: readonly Feature[]): Map<string, WebFunction> {
  const guarded =
    (view: WebFunction): WebFunction =>
    async (exchange) => {
      // A submission to a mistyped address must not get a 200.
      if (exchange.request.method !== "GET" && exchange.request.method !== "HEAD") {
        exchange.response.setHeader("Allow", "GET, HEAD");
        throw new Refusal(405, "this address is a page; a request goes to ?submit, ?ci or ?upload=TYPE");
      }
      await site.shared(openAccess).require(exchange, "read");
      return view(exchange);
    };
  return new Map(
    features.flatMap(({ functions = {}, views = {} }) => [
      ...Object.entries(functions),
      ...Object.entries(views).map(([name, view]) => [name, guarded(view)] as const),
    ]),
  );
}

/** The first parameter names the function; without one, the root shows the configured view. */
function functionNameOf(
  site: Site,
  functions: ReadonlyMap<string, WebFunction>,
  exchange: Exchange,
): string | undefined {
  if (exchange.request.path !== "/") return undefined;
  const named = exchange.query[0]?.name;
  if (named !== undefined && functions.has(named)) return named;
  const view = site.config[exchange.tenant === "" ? "root-global-view" : "root-tenant-view"];
  return functions.has(view) ? view : undefined;
}

function counting(site: Site): RequestHandler {
  const registers = [site.shared(openMetrics)];
  const requests = new Counter({
    name: "brep_requests_total",
    help: "Requests, by function and status.",
    labelNames: ["function", "status"],
    registers,
  });
  const durations = new Histogram({
    name: "brep_request_duration_seconds",
    help: "The time from a request's head to the end of its reply.",
    labelNames: ["function"],
    buckets: [0.01, 0.05, 0.25, 1, 5, 30, 300],
    registers,
  });
  return (_, response, next) => {
    const start = performance.now();
    response.on("close", () => {
      const name: string = response.locals.functionName ?? "other";
      requests.inc({ function: name, status: response.headersSent ? response.statusCode : "aborted" });
      durations.observe({ function: name }, (performance.now() - start) / 1000);
    });
    next();
  };
}

export function createApp(site: Site, features: readonly Feature[]): Express {
  const { config } = site;
  const functions = functionsOf(site, features);
  const app = express()
    .disable("x-powered-by")
    .set("query parser", false)
    .set("case sensitive routing", true)
    .set("trust proxy", config["trusted-proxy"].length > 0 && [...config["trusted-proxy"]]);

  app.use(addressing(config.root, site.log), accessLog(), counting(site));
  app.use((_, response, next) => {
    response.setHeader("X-Content-Type-Options", "nosniff");
    if (response.locals.misaddressed) return next(response.locals.misaddressed);
    const exchange = exchangeOf(response);
    const name = functionNameOf(site, functions, exchange);
    response.locals.functionName = name;
    if (name !== undefined && MANIFEST_FUNCTIONS.includes(name)) exchange.refusalFormat = "manifest";
    next();
  });
  app.use(limitRate(config["client-rate-limit"]));
  app.use((_, response, next) => functions.get(response.locals.functionName)?.(exchangeOf(response)) ?? next());

  for (const { openRouter } of features) if (openRouter) app.use(openRouter);
  app.use(async (_, response, next) => {
    await site.shared(openAccess).require(exchangeOf(response), "read");
    next();
  });
  for (const { router } of features) if (router) app.use(router);

  app.use((_request, _response, next) => next(new Refusal(404, "not found")));
  app.use(answerErrors(site));
  return app;
}
