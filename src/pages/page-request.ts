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

  /** The scheme and host, for addresses that are pasted elsewhere. */
  get origin(): string {
    return originOf(this.exchange, this.config.host);
  }

  /** Whether upstream's `f=full` asks for texts that are not cut short. */
  get isFull(): boolean {
    return this.parameter("f", "form") === "full";
  }

  /** The first of these query parameters that has a value, trimmed. */
  parameter(...names: string[]): string | undefined {
    return names.map((name) => lastValue(this.exchange.query, name)?.trim()).find(Boolean);
  }

  /** As `parameter`, for one that narrows a list, where `*` is the same as none. */
  filter(...names: string[]): string | undefined {
    const value = this.parameter(...names);
    if (value && /\p{Cc}/u.test(value)) throw new Refusal(400, `invalid parameter ${names[0]}: control character`);
    return value === "*" ? undefined : value;
  }

  /** A part of the path that the route names. */
  segment(name: string): string {
    return String(this.exchange.request.params[name] ?? "");
  }
}
