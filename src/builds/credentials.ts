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
export async function* hideInLog(
  log: AsyncIterable<string> | Iterable<string>,
  location: string,
): AsyncGenerator<string> {
  const credentials = credentialsIn(location);
  if (!credentials) return yield* log;
  let held = "";
  for await (const piece of log) {
    const parts = (held + piece).split(credentials);
    const last = parts.pop() ?? "";
    // Credentials start with a slash, so text from a slash near the end is held back until the next piece has come.
    const slash = last.indexOf("/", last.length - credentials.length + 1);
    held = slash === -1 ? "" : last.slice(slash);
    yield [...parts, last.slice(0, last.length - held.length)].join("//");
  }
  yield held;
}
