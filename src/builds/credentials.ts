/** Starts the first log of a build whose agent did not get the credentials, where its owner will look for the cause. */
export const LACKS_CREDENTIALS =
  "note: the repository's location had credentials, and the agent did not get them, because it did not prove its key " +
  "to the server; see the server's options build-bot-agent-keys and build-credentials\n";

/** Removes credentials from whole lines of a log. */
export const hideInLines = (lines: string, secret: string | undefined): string =>
  secret === undefined ? lines : lines.replaceAll(`//${secret}@`, "//");

/** Removes credentials from logs, because bpkg prints the URLs that it fetches and logs are shown to other users. */
export async function* hideInLog(
  log: AsyncIterable<string> | Iterable<string>,
  secret: string | undefined,
): AsyncGenerator<string> {
  if (secret === undefined) return yield* log;
  const credentials = `//${secret}@`;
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
