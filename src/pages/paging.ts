import { Refusal } from "../platform/errors/refusal.js";
import { withQuery } from "./links.js";
import type { PageRequest } from "./page-request.js";

/** The part of a list that one page shows. Pages are numbered from 0, as in the query parameter `p` or `page`. */
export interface PageWindow {
  readonly page: number;
  readonly offset: number;
  readonly limit: number;
}

export interface PagerLink {
  readonly label: string;
  readonly link: string;
  readonly isCurrent: boolean;
}

export function windowOf(request: PageRequest, limit: number, name = "p"): PageWindow {
  const text = (name === "p" ? request.parameter("p", "page") : request.parameter(name)) ?? "0";
  if (!/^\d{1,7}$/.test(text)) throw new Refusal(400, `invalid parameter ${name}: expected a page number, from 0`);
  return { page: Number(text), offset: Number(text) * limit, limit };
}

/** The paging fields that every list has in JSON. */
export interface ListHead {
  readonly total: number;
  readonly page: number;
  readonly pages: number;
}

export function listHead(total: number, { page, limit }: PageWindow): ListHead {
  return { total, page, pages: Math.ceil(total / limit) };
}

/** Makes the links to the previous page, up to `width` nearby pages, and the next. `link` leads to the first page. */
export function pagerOf({ page, pages }: ListHead, width: number, link: string, name = "p"): PagerLink[] {
  if (pages <= 1 && page === 0) return [];
  const to = (target: number, label = String(target + 1)): PagerLink => ({
    label,
    link: withQuery(link, { [name]: target || undefined }),
    isCurrent: target === page,
  });
  const first = Math.max(0, Math.min(page - Math.floor(width / 2), pages - width));
  return [
    ...(page > 0 ? [to(Math.max(0, Math.min(page, pages) - 1), "Previous")] : []),
    ...Array.from({ length: Math.min(width, pages) }, (_, index) => to(first + index)),
    ...(page + 1 < pages ? [to(page + 1, "Next")] : []),
  ];
}
