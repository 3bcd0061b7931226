import type { Request, RequestHandler, Response } from "express";
import morgan from "morgan";
import { exchangeOf } from "./exchange.js";

/** Masks the tokens and repository passwords that a client may have put in a URL, to keep them out of the log. */
function withoutSecrets(url: string): string {
  return url
    .replace(/brep(?:_|%5f)[\da-f]{64}/gi, "[token]")
    .replace(/((?::|%3a)(?:\/|%2f){2})(?:(?!%2f)[^/&@])+?(@|%40)/gi, "$1[credentials]$2");
}

/** Logs one line for each request, once its reply has ended or its client has disconnected. */
export function accessLog(logsQuery: boolean): RequestHandler {
  return morgan<Request, Response>((tokens, request, response) => {
    const { log, clientIp } = exchangeOf(response);
    const { method } = request;
    const url = withoutSecrets(logsQuery ? request.originalUrl : request.originalUrl.replace(/\?.*/s, ""));
    const status = response.headersSent ? response.statusCode : undefined;
    const milliseconds = Number(tokens["total-time"]?.(request, response, 1)) || undefined;
    const userAgent = request.headers["user-agent"];
    const line = `${clientIp || "-"} ${method} ${url} ${status ?? "aborted"} ${milliseconds ?? "-"}ms ${JSON.stringify(userAgent ?? "")}`;
    log.info(line, { clientIp, method, url, status, milliseconds, userAgent });
    return undefined;
  });
}
