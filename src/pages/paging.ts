import { Refusal } from "../platform/errors/refusal.js";
import { withQuery } from "./links.js";
import type { PageRequest } from "./page-request.js";

/** One page of a list. Upstream's parameter `p`, or `page`, counts from 0. */
export interface Window {
  readonly page: number;
  readonly offset: number;
  readonly limit: number;
}

export interface PagerLink {
  readonly label: string;
  readonly link: string;
  readonly isCurrent: boolean;
}

export function windowOf(request: PageRequest, limit: number, name = "p"): Window {
  const text = (name === "p" ? request.parameter("p", "page") : request.parameter(name)) ?? "0";
  if (!/^\d{1,7}$/.test(text)) throw new Refusal(400, `invalid parameter ${name}: expected a page number, from 0`);
  return { page: Number(text), offset: Number(text) * limit, limit };
}

/** What every list in JSON starts with. */
export interface ListHead {
  readonly total: number;
  readonly page: number;
  readonly pages: number;
}

export function listHead(total: number, { page, limit }: Window): ListHead {
  return { total, page, pages: Math.ceil(total / limit) };
}

/** Previous, up to `width` numbers around the current page, and next. `link` is the address of the first page. */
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
