import { readFile } from "node:fs/promises";
import { openAccess } from "../auth/access.js";
import { BUILTIN_PREFIX } from "../config/value-types.js";
import { type Exchange, originOf } from "../http/exchange.js";
import { preferredFormat, sendJson } from "../http/reply.js";
import type { Site } from "../site/site.js";
import { type Fragment, parseFragment } from "./fragment.js";
import { sendPage } from "./render.js";

const FORMS = {
  submit: { title: "Submit a package", command: "bdep publish --control=none --repository" },
  ci: { title: "Request CI", command: "bdep ci --server" },
};

/** Like any XML, the file is UTF-8 unless a byte order mark or its declaration says otherwise. */
async function readFragment(file: string): Promise<Fragment> {
  const bytes = await readFile(file);
  const start = bytes.toString("latin1", 0, 200);
  const marked = start.startsWith("\xff\xfe") ? "utf-16le" : start.startsWith("\xfe\xff") ? "utf-16be" : undefined;
  const encoding = marked ?? /^<\?xml[^>]*encoding=["']([\w-]+)/.exec(start)?.[1] ?? "utf-8";
  try {
    return parseFragment(new TextDecoder(encoding, { fatal: true }).decode(bytes));
  } catch (cause) {
    throw new Error(`the form ${file} is not valid ${encoding}; save it as UTF-8`, { cause });
  }
}

/** Shows the operator's form, or ours. A client that prefers JSON learns what a request must keep to. */
export async function sendForm(site: Site, exchange: Exchange, kind: "submit" | "ci"): Promise<void> {
  const { config } = site;
  const terms = { maxSize: config[`${kind}-max-size`], tokenRequired: site.shared(openAccess).needsToken(kind) };
  exchange.response.vary("Accept");
  if (preferredFormat(exchange.request) === "json") return sendJson(exchange, 200, terms);

  const page = { title: FORMS[kind].title, section: kind };
  const file = config[`${kind}-form`];
  if (file !== undefined && !file.startsWith(BUILTIN_PREFIX)) {
    return sendPage(site, exchange, {
      ...page,
      template: "forms/custom",
      fragment: await readFragment(file),
      data: {},
    });
  }
  const command = `${FORMS[kind].command} ${originOf(exchange, config.host)}${config.root}`;
  return sendPage(site, exchange, { ...page, template: `forms/${kind}`, data: { ...terms, command, sections: [] } });
}
