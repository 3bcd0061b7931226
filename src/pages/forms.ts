import { BUILTIN_PREFIX } from "../config/value-types.js";
import type { Exchange } from "../platform/http/exchange.js";
import { preferredFormat, sendJson } from "../platform/http/reply.js";
import { ciCommand, publishCommand } from "./commands.js";
import { readFragment } from "./fragment-file.js";
import { PageRequest } from "./page-request.js";
import type { PageParts } from "./parts.js";
import { sendPage } from "./render.js";
import { sectionChoices } from "./sections.js";

const TITLES = { submit: "Submit a package", ci: "Request CI" };

/** Sends the operator's form or the built-in one. A JSON client gets the size limit and whether it needs a token. */
export async function sendForm(parts: PageParts, exchange: Exchange, kind: "submit" | "ci"): Promise<void> {
  const { config } = parts;
  const terms = { maxSize: config[`${kind}-max-size`], tokenRequired: parts.access.needsToken(kind) };
  exchange.response.vary("Accept");
  if (preferredFormat(exchange.request) === "json") return sendJson(exchange, 200, terms);

  const request = new PageRequest(parts, exchange);
  const page = { title: TITLES[kind], section: kind };
  const file = config[`${kind}-form`];
  if (file !== undefined && !file.startsWith(BUILTIN_PREFIX)) {
    return sendPage(request, { ...page, template: "forms/custom", fragment: await readFragment(file), data: {} });
  }
  const command = kind === "submit" ? publishCommand(request) : ciCommand(request);
  const data = { ...terms, command, sections: kind === "submit" ? await sectionChoices(parts) : [] };
  return sendPage(request, { ...page, template: `forms/${kind}`, data });
}
