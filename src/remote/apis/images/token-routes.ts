import { Router } from "express";
import { sendJson } from "../../../platform/http/reply.js";
import { tenantOf } from "../../http/tenants.js";
import type { RegistryRepositories } from "./repositories.js";
import { type Grant, TOKEN_SECONDS, type TokenIssuer } from "./tokens.js";

const ROUTE = "/registry/token";
const MAX_SCOPES = 20;

/** Container tools log in with a name and password. The password is the tenant's token; the name is ignored. */
export function acceptPasswords(): Router {
  return Router().get(ROUTE, ({ headers }, _response, next) => {
    const encoded = /^basic +(\S+)$/i.exec(headers.authorization ?? "")?.[1];
    const password =
      encoded &&
      Buffer.from(encoded, "base64")
        .toString()
        .replace(/^[^:]*:/, "");
    if (password) headers.authorization = `Bearer ${password}`;
    next();
  });
}

/** Issues registry tokens. As the protocol requires, forbidden actions are left out of the token and not refused. */
export function tokenRoutes(
  issuer: TokenIssuer,
  repositories: RegistryRepositories,
  basePublishers: readonly string[],
): Router {
  async function grantFor(tenant: string, scope: string): Promise<Grant[]> {
    const [type, name = "", wanted = ""] = scope.split(":");
    if (type !== "repository" || !(await repositories.mayPull(tenant, name))) return [];
    const allowed = basePublishers.includes(tenant) && repositories.isBase(name) ? ["pull", "push"] : ["pull"];
    return [{ name, actions: allowed.filter((action) => wanted.split(",").includes(action)) }];
  }

  return Router().get(ROUTE, async (request, response) => {
    const tenant = tenantOf(response);
    const scopes = [request.query.scope ?? []].flat().flatMap((scope) => String(scope).split(" "));
    const grants = await Promise.all(scopes.slice(0, MAX_SCOPES).map((scope) => grantFor(tenant, scope)));
    const token = await issuer.issue(tenant, grants.flat());
    sendJson({ request, response }, 200, { token, access_token: token, expires_in: TOKEN_SECONDS });
  });
}
