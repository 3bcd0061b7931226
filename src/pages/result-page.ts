import { STATUS_CODES } from "node:http";
import type { Manifest } from "../manifest/manifest.js";
import type { Exchange } from "../platform/http/exchange.js";
import { PageRequest } from "./page-request.js";
import type { PageParts } from "./parts.js";
import { sendPage } from "./render.js";

export interface ShownResult {
  readonly status: number;
  readonly message: string;
  readonly reference?: string | undefined;
  /** The values of the handler's result manifest. */
  readonly values?: Manifest | undefined;
}

const WEB_ADDRESS = /(https?:\/\/[^\s<>"']*[^\s<>"'.,;:)])/;

export function sendResultPage(parts: PageParts, exchange: Exchange, result: ShownResult): Promise<void> {
  const { status, message, reference } = result;
  const accepted = status < 300;
  return sendPage(new PageRequest(parts, exchange), {
    template: "result",
    title: accepted ? "Request accepted" : status < 500 ? "Request refused" : "Request failed",
    status,
    data: {
      status,
      accepted,
      reference,
      // The template links every second part. A refusal gets no links, because it may quote what the client sent.
      parts: accepted ? message.split(WEB_ADDRESS) : [message],
      values: result.values?.filter(([name]) => !["status", "message", "reference"].includes(name)) ?? [],
    },
  });
}

export function sendErrorPage(parts: PageParts, exchange: Exchange, status: number, message: string): Promise<void> {
  const title = STATUS_CODES[status] ?? "Error";
  return sendPage(new PageRequest(parts, exchange), { template: "error", title, status, data: { status, message } });
}
