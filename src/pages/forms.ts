import { openAccess } from "../auth/access.js";
import { BUILTIN_PREFIX } from "../config/value-types.js";
import type { Exchange } from "../http/exchange.js";
import { preferredFormat, sendJson } from "../http/reply.js";
import type { Site } from "../site/site.js";
import { ciCommand, publishCommand } from "./commands.js";
import { readFragment } from "./fragment-file.js";
import { sendPage } from "./render.js";
import { sectionChoices } from "./sections.js";
import { Visit } from "./visit.js";

const TITLES = { submit: "Submit a package", ci: "Request CI" };

/** Shows the operator's form, or ours. A client that prefers JSON learns what a request must keep to. */
export async function sendForm(site: Site, exchange: Exchange, kind: "submit" | "ci"): Promise<void> {
  const { config } = site;
  const terms = { maxSize: config[`${kind}-max-size`], tokenRequired: site.shared(openAccess).needsToken(kind) };
  exchange.response.vary("Accept");
  if (preferredFormat(exchange.request) === "json") return sendJson(exchange, 200, terms);

  const visit = new Visit(site, exchange);
  const page = { title: TITLES[kind], section: kind };
  const file = config[`${kind}-form`];
  if (file !== undefined && !file.startsWith(BUILTIN_PREFIX)) {
    return sendPage(visit, { ...page, template: "forms/custom", fragment: await readFragment(file), data: {} });
  }
  const command = kind === "submit" ? publishCommand(visit) : ciCommand(visit);
  const data = { ...terms, command, sections: kind === "submit" ? await sectionChoices(site) : [] };
  return sendPage(visit, { ...page, template: `forms/${kind}`, data });
}
