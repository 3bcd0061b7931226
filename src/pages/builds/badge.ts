import { fileURLToPath } from "node:url";
import ejs from "ejs";
import { send } from "../../http/reply.js";
import { catalogOf } from "../packages/data.js";
import type { Visit } from "../visit.js";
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

/** A badge in a README must not stay red for a version that has been superseded. */
async function newestVersion(visit: Visit, name: string | undefined): Promise<string | undefined> {
  if (!name || visit.links.tenant) return undefined;
  return (await catalogOf(visit))?.versions(name)[0]?.version.text;
}

/** An image that reads `build | STATUS`, for a tenant or for published packages. */
export async function sendBadge(visit: Visit): Promise<void> {
  const { exchange, links } = visit;
  const { queries } = await queriesOf(visit);
  const filter = filterOf(visit);
  const version = filter.version ?? (await newestVersion(visit, filter.name));
  const { status } = await summaryOf(queries, { ...filter, version, tenant: links.tenant }, links);
  const data = { status, colour: COLOURS[status] ?? "#6a737f", textWidth: Math.round(status.length * 6.4) };
  exchange.response.set({ "Cache-Control": "no-cache", "Content-Security-Policy": "default-src 'none'" });
  send(exchange, 200, "image/svg+xml; charset=utf-8", await ejs.renderFile(TEMPLATE, data, { cache: true }));
}
