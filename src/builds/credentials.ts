import type { OperationResult } from "../build2/protocol/result.js";

/** `//USER:PASSWORD@`, or `//TOKEN@` in any scheme but ssh, where a user alone is no secret. */
function credentialsIn(location: string): string | undefined {
  const [, scheme = "", credentials] = /^([\w+]+):(\/\/[^/]+@)/.exec(location) ?? [];
  return scheme.endsWith("ssh") && !credentials?.includes(":") ? undefined : credentials;
}

/** Takes the credentials that agents fetch `location` with out of the URLs in a text. */
export function hideCredentials(text: string, location: string): string {
  const credentials = credentialsIn(location);
  return credentials ? text.replaceAll(credentials, "//") : text;
}

/** bpkg prints the URLs that it fetches, and whoever can see a build can read its logs. */
export function hideInLogs(operations: readonly OperationResult[], location: string): OperationResult[] {
  return operations.map((operation) => ({ ...operation, log: hideCredentials(operation.log, location) }));
}
