export type Query = Readonly<Record<string, string | number | undefined>>;

/** Escapes one part of a path. A `+` needs no escape there, and versions read better with it. */
const segment = (text: string): string => encodeURIComponent(text).replaceAll("%2B", "+");

function pairsOf(query: Query): string[] {
  const given = Object.entries(query).filter(([, value]) => value !== undefined && value !== "");
  return given.map(([name, value]) => String(new URLSearchParams({ [name]: String(value) })));
}

/** Appends to `path` those parameters of `query` that have a value. */
export function withQuery(path: string, query: Query): string {
  const pairs = pairsOf(query);
  return pairs.length === 0 ? path : `${path}${path.includes("?") ? "&" : "?"}${pairs.join("&")}`;
}

/** Makes the links to one tenant's pages, as absolute paths. */
export class Links {
  /** The site's root, followed by `@TENANT/` if there is a tenant. */
  readonly base: string;

  constructor(
    readonly root: string,
    readonly tenant: string,
  ) {
    this.base = tenant ? `${root}@${segment(tenant)}/` : root;
  }

  inTenant(tenant: string): Links {
    return new Links(this.root, tenant);
  }

  asset(name: string): string {
    return `${this.root}@/${name}`;
  }

  /** Links to a page that the query selects: `?NAME` or `?NAME=ARGUMENT`, followed by the other parameters. */
  view(name: string, argument = "", query: Query = {}): string {
    return withQuery(`${this.base}?${pairsOf({ [name]: argument })[0] ?? name}`, query);
  }

  path(...segments: string[]): string {
    return this.base + segments.map(segment).join("/");
  }

  api(...segments: string[]): string {
    return this.path("-", "api", ...segments);
  }
}
