import type { Config } from "../config/config.js";
import { Refusal } from "../platform/errors/refusal.js";
import { type Exchange, originOf } from "../platform/http/exchange.js";
import { lastValue } from "../platform/http/parameters.js";
import { Links } from "./links.js";
import type { PageParts } from "./parts.js";

/** A request for a page or for its JSON. */
export class PageRequest {
  readonly links: Links;

  constructor(
    readonly parts: PageParts,
    readonly exchange: Exchange,
  ) {
    this.links = new Links(parts.config.root, exchange.tenant);
  }

  get config(): Config {
    return this.parts.config;
  }

  /** The site's scheme and host, for absolute URLs that users copy. */
  get origin(): string {
    return originOf(this.exchange, this.config.host);
  }

  /** Whether the query has `f=full`, which asks for descriptions and changes at their full length. */
  get isFull(): boolean {
    return this.parameter("f", "form") === "full";
  }

  /** Returns the trimmed value of the first of these query parameters that has one. */
  parameter(...names: string[]): string | undefined {
    return names.map((name) => lastValue(this.exchange.query, name)?.trim()).find(Boolean);
  }

  /** Reads a query parameter that filters a list. The value `*` means no filter. */
  filter(...names: string[]): string | undefined {
    const value = this.parameter(...names);
    if (value && /\p{Cc}/u.test(value)) throw new Refusal(400, `invalid parameter ${names[0]}: control character`);
    return value === "*" ? undefined : value;
  }

  /** Returns a named parameter of the route's path, such as `:version`. */
  segment(name: string): string {
    return String(this.exchange.request.params[name] ?? "");
  }
}
