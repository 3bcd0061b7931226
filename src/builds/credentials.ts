import type { OperationResult } from "../build2/protocol/result.js";

/** Finds `//USER:PASSWORD@` or `//TOKEN@` in a location. In an ssh URL, a user name alone is not a secret. */
function credentialsIn(location: string): string | undefined {
  const [, scheme = "", credentials] = /^([\w+]+):(\/\/[^/]+@)/.exec(location) ?? [];
  return scheme.endsWith("ssh") && !credentials?.includes(":") ? undefined : credentials;
}

/** Removes the credentials of the repository `location` from every URL in `text`. */
export function hideCredentials(text: string, location: string): string {
  const credentials = credentialsIn(location);
  return credentials ? text.replaceAll(credentials, "//") : text;
}

/** Removes credentials from logs, because bpkg prints the URLs that it fetches and logs are shown to other users. */
export function hideInLogs(operations: readonly OperationResult[], location: string): OperationResult[] {
  return operations.map((operation) => ({ ...operation, log: hideCredentials(operation.log, location) }));
}
