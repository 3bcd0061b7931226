/** `SCHEME://[LOGIN@][:PORT][/DATABASE][?QUERY]`: libpq allows a login and a port without a host. */
const WITHOUT_HOST = /^(\w+:\/\/)(?:([^:/?]*)(?::([^/?]*))?@)?(?::(\d*))?(\/[^?]*)?(?:\?(.*))?$/s;

/**
 * Respells a libpq URL so that `URL` can parse it, by moving a login and a port that have no host into the query.
 * Returns `undefined` if the text is not a PostgreSQL URL.
 */
export function standardPostgresUrl(text: string): string | undefined {
  if (!/^postgres(ql)?:\/\//i.test(text)) return undefined;
  if (URL.canParse(text)) return text;
  const [, scheme, user, password, port, database = "/", query] = WITHOUT_HOST.exec(text) ?? [];
  if (scheme === undefined) return undefined;
  const moved = Object.entries({ user, password, port }).flatMap(([name, value]) =>
    value ? `${name}=${value.replace(/[&+#]/g, encodeURIComponent)}` : [],
  );
  return `${scheme}${database}?${[...moved, ...(query ? [query] : [])].join("&")}`;
}
