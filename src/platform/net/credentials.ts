// A URL's credentials are its `USER:PASSWORD` or `TOKEN`. In an ssh URL, a user name alone is not a secret.

const isSecret = (isSsh: boolean, login: string): boolean => !isSsh || login.includes(":");

export function splitCredentials(url: string): { url: string; credentials?: string } {
  const [, start = "", credentials, rest = ""] = /^([\w+]+:\/\/)([^/?#@]+)@(.*)$/s.exec(url) ?? [];
  return credentials && isSecret(start.endsWith("ssh://"), credentials) ? { url: start + rest, credentials } : { url };
}

export function joinCredentials(url: string, credentials: string | undefined): string {
  return credentials === undefined ? url : url.replace("://", () => `://${credentials}@`);
}

/** Removes the credentials from every URL in a text. */
export function hideCredentials(text: string): string {
  return text.replace(/(ssh)?:\/\/([^\s/?#@[]+)@/gi, (all, ssh = "", login) =>
    isSecret(ssh !== "", login) ? `${ssh}://` : all,
  );
}
