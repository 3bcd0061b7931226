import { defaulted, list, type OptionTable } from "../option.js";
import { choice, count, integer, seconds } from "../value-types.js";

export const SCOPES = ["submit", "ci", "upload", "read", "control", "metrics"] as const;

/** What a token may be used for. */
export type Scope = (typeof SCOPES)[number];

export const limitOptions = {
  "require-token": list(
    choice(...SCOPES),
    "Asks for a token of this scope. Any value also turns on `control`, which guards forcing and cancelling builds.",
  ),
  "client-rate-limit": defaulted(
    integer("COUNT"),
    3000,
    "Requests a minute from one address (or IPv6 /56); more get 429. Loopback is exempt, and 0 turns it off.",
  ),
  "client-idle-timeout": defaulted(seconds, 60, "A client that sends or reads nothing for this long is dropped."),
  "form-max-parameters": defaulted(count, 1000, "Fields and files in one request; more get 413."),
  "form-max-text-size": defaulted(
    integer("BYTES", 1),
    1048576,
    "The size of a request's text fields together, which are held in memory; more gets 413.",
  ),
  "handler-max-running": defaulted(count, 32, "Handlers running at once, for each of submit, CI and upload types."),
  "handler-max-waiting": defaulted(
    integer("COUNT"),
    256,
    "Requests waiting for such a turn; more get 503 with `Retry-After`.",
  ),
  "handler-max-output": defaulted(
    integer("BYTES", 1),
    1048576,
    "A handler that prints a longer result is killed. Its standard error is logged up to the same size.",
  ),
} satisfies OptionTable;
