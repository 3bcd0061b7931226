import { fileURLToPath } from "node:url";
import ejs from "ejs";
import { send } from "../platform/http/reply.js";
import { age, counted, formatDuration, formatSize, webAddress } from "./format.js";
import type { Fragment } from "./fragment.js";
import { menuOf } from "./header.js";
import { withQuery } from "./links.js";
import type { PageRequest } from "./page-request.js";
import { policyFor } from "./policy.js";

const VIEWS = fileURLToPath(new URL("../../views/", import.meta.url));
const HELPERS = { age, counted, formatDuration, formatSize, webAddress, withQuery };

export interface Page {
  /** A template in `views/`, without its extension. */
  readonly template: string;
  readonly title: string;
  /** The template's variables. It also gets `links`, `tenantName` and the formatting helpers. */
  readonly data: Readonly<Record<string, unknown>>;
  readonly status?: number;
  /** The view whose menu entry is highlighted, such as `builds`. */
  readonly section?: string;
  /** The URL that serves this page's data as JSON. */
  readonly json?: string;
  /** The operator's markup on this page, which the template gets as `fragment`. */
  readonly fragment?: Fragment | undefined;
}

export async function sendPage({ parts, exchange, links }: PageRequest, page: Page): Promise<void> {
  const { logo } = parts;
  const { template, title, json, fragment } = page;
  const menu = menuOf(parts.config, links, page.section);
  const frame = { template, title, json, fragment, logo, menu, links, tenantName: parts.config["tenant-name"] };
  const html = await ejs.renderFile(
    `${VIEWS}layout.ejs`,
    { ...page.data, ...HELPERS, ...frame },
    { cache: true, root: VIEWS, rmWhitespace: true },
  );
  exchange.response.set({
    "Content-Security-Policy": policyFor([logo, fragment].filter((part) => part !== undefined)),
    "X-Content-Type-Options": "nosniff",
    // Anyone who knows a tenant's URL can read its pages, so the URL must not leak to other sites.
    "Referrer-Policy": "same-origin",
    "Cache-Control": "private, no-cache",
  });
  send(exchange, page.status ?? 200, "text/html; charset=utf-8", html);
}
