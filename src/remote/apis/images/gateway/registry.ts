import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from "node:http";
import { Refusal } from "../../../../platform/errors/refusal.js";
import type { Grant, TokenIssuer } from "../tokens.js";
import { forward } from "./forward.js";

const ENDPOINT = /^\/v2\/([a-z0-9._/-]+)\/(?:(?:manifests|blobs)\/\w[\w.:-]*|tags\/list|(blobs\/uploads\/[\w=-]*))$/;
const PASSED_HEADERS = /^(accept|content-(type|length|range)|range|user-agent)$/;

/** What one build may do in the registry. */
export interface RegistryAccess {
  readonly url: URL;
  readonly issuer: TokenIssuer | undefined;
  readonly buildId: string;
  mayPull(repository: string): Promise<boolean>;
  mayPush(repository: string): boolean;
}

/**
 * Returns the permissions that a registry request needs, or throws if the build lacks them. If `url` asks to reuse a
 * blob from a repository that the build may not read, those parameters are removed from it.
 */
async function grantsFor(method: string, url: URL, access: RegistryAccess): Promise<Grant[]> {
  const [, name, upload] = ENDPOINT.exec(url.pathname) ?? [];
  if (name === undefined || (method === "DELETE" && !upload)) throw new Refusal(403, "builds may only pull and push");
  const writes = upload !== undefined || (method !== "GET" && method !== "HEAD");
  if (!(writes ? access.mayPush(name) : await access.mayPull(name))) {
    throw new Refusal(403, `this build may not ${writes ? "push to" : "pull from"} ${name}`);
  }
  const from = url.searchParams.get("from");
  const mayMount = from !== null && (await access.mayPull(from));
  // `set` removes any second `from` parameter, which the registry might use instead of the one that was checked.
  if (mayMount) url.searchParams.set("from", from);
  else for (const key of ["from", "mount"]) url.searchParams.delete(key);
  return [
    { name, actions: writes ? ["pull", "push"] : ["pull"] },
    ...(mayMount ? [{ name: from, actions: ["pull"] }] : []),
  ];
}

/**
 * Stands between a builder and the registry. It checks each request and adds a token for just that request's
 * repositories, so no credential enters the sandbox, and tenants stay apart even in a registry that asks for none.
 */
export async function serveRegistry(request: IncomingMessage, response: ServerResponse, access: RegistryAccess) {
  const url = new URL(`${access.url.origin}${request.url}`);
  if (url.pathname === "/v2/") {
    response.writeHead(200, { "Docker-Distribution-API-Version": "registry/2.0" }).end("{}");
    return;
  }
  const grants = await grantsFor(request.method ?? "GET", url, access);
  const headers = Object.fromEntries(Object.entries(request.headers).filter(([name]) => PASSED_HEADERS.test(name)));
  // Form bodies are refused, because the registry would also read an unchecked `from` parameter there.
  if (/urlencoded|multipart/i.test(request.headers["content-type"] ?? "")) {
    throw new Refusal(403, "builds may only pull and push");
  }
  if (access.issuer) headers.authorization = `Bearer ${await access.issuer.issue(`build-${access.buildId}`, grants)}`;
  await forward(request, response, url, headers, (reply): IncomingHttpHeaders => {
    // Location is made relative, so that the next step of an upload also goes through the gateway.
    const next = reply.location === undefined ? undefined : new URL(reply.location, url);
    const { "www-authenticate": _challenge, ...rest } = reply;
    return next && ENDPOINT.test(next.pathname) ? { ...rest, location: next.pathname + next.search } : rest;
  });
}
