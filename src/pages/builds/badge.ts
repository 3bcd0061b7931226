import { fileURLToPath } from "node:url";
import ejs from "ejs";
import { send } from "../../platform/http/reply.js";
import { catalogOf } from "../packages/data.js";
import type { PageRequest } from "../page-request.js";
import { queriesOf, summaryOf } from "./data.js";
import { filterOf } from "./filter.js";

const TEMPLATE = fileURLToPath(new URL("../../../views/builds/badge.ejs", import.meta.url));

const COLOURS: Readonly<Record<string, string>> = {
  success: "#1f8038",
  warning: "#9a6700",
  error: "#c4282f",
  abort: "#c4282f",
  abnormal: "#c4282f",
  building: "#0b5cc4",
};

/** A package's badge shows its newest version, so that a superseded failure does not keep it red. */
async function newestVersion(request: PageRequest, name: string | undefined): Promise<string | undefined> {
  if (!name || request.links.tenant) return undefined;
  return (await catalogOf(request))?.versions(name)[0]?.version.text;
}

/** Sends an image that reads `build | STATUS`, for a tenant or for published packages. */
export async function sendBadge(request: PageRequest): Promise<void> {
  const { exchange, links } = request;
  const { queries } = await queriesOf(request);
  const filter = filterOf(request);
  const version = filter.version ?? (await newestVersion(request, filter.name));
  const { status } = await summaryOf(queries, { ...filter, version, tenant: links.tenant }, links);
  const data = { status, colour: COLOURS[status] ?? "#6a737f", textWidth: Math.round(status.length * 6.4) };
  exchange.response.set({ "Cache-Control": "no-cache", "Content-Security-Policy": "default-src 'none'" });
  send(exchange, 200, "image/svg+xml; charset=utf-8", await ejs.renderFile(TEMPLATE, data, { cache: true }));
}
