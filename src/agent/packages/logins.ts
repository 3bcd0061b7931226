/** Gives a URL the user and password of the first of `logins` that has its origin, in place of its own. */
export function withLoginFrom(logins: readonly string[], address: string | URL): URL {
  const url = new URL(address);
  const login = logins
    .map((text) => new URL(text))
    .find((each) => each.origin === url.origin && (each.username || each.password));
  return Object.assign(url, { username: login?.username ?? "", password: login?.password ?? "" });
}
