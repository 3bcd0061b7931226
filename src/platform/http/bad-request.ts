import { maxHeaderSize, STATUS_CODES } from "node:http";
import { Refusal } from "../errors/refusal.js";
import { TEXT_TYPE } from "./reply.js";

/** The error that `node:http` reports for a request that it cannot parse, or for a broken connection. */
export type ClientError = NodeJS.ErrnoException & { readonly reason?: string };

function refusalOf({ code, reason }: ClientError): Refusal | undefined {
  switch (code) {
    case "HPE_HEADER_OVERFLOW":
      return new Refusal(431, `URL and headers exceed ${maxHeaderSize} bytes`);
    case "HPE_INVALID_EOF_STATE":
      return new Refusal(400, "the connection ended before the request did");
    case "ERR_HTTP_REQUEST_TIMEOUT":
      return new Refusal(408, "the request took too long to arrive");
    default:
      return code?.startsWith("HPE_") ? new Refusal(400, `invalid HTTP request: ${reason ?? code}`) : undefined;
  }
}

/**
 * Builds the raw HTTP reply to a request that cannot be parsed, because Node's default reply does not name the cause.
 * Returns `undefined` for a broken connection, where nobody would read it.
 */
export function replyToBadRequest(error: ClientError): string | undefined {
  const refusal = refusalOf(error);
  if (!refusal) return undefined;
  const body = `${refusal.message}\n`;
  const head = [
    `HTTP/1.1 ${refusal.status} ${STATUS_CODES[refusal.status]}`,
    `Content-Type: ${TEXT_TYPE}`,
    `Content-Length: ${Buffer.byteLength(body)}`,
    "Connection: close",
  ];
  return `${head.join("\r\n")}\r\n\r\n${body}`;
}
