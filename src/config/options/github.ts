import { defaulted, map, type Option, type OptionTable, optional, splitKey } from "../option.js";
import { BadValue, filePath, integer, text, url, type ValueType } from "../value-types.js";

/** An option of the form `ID=VALUE`, whose key is the number that GitHub gave an App. */
function byAppId(type: ValueType<string>, summary: string): Option<ReadonlyMap<string, string>> {
  const option = map("ID", type, summary);
  return {
    ...option,
    add(current, line, directory) {
      const [id, value] = splitKey(line);
      if (!/^[1-9]\d{0,14}$/.test(id)) throw new BadValue(`'${id}' is not the ID of a GitHub App, such as 12345`);
      if (value === "") throw new BadValue(`expected ${option.placeholder}`);
      return option.add(current, line, directory);
    },
  };
}

export const githubOptions = {
  "ci-github-app-webhook-secret": optional(
    filePath(),
    "The file with the webhook secret of your GitHub Apps. It turns on [`?ci-github`](operators/github.md).",
  ),
  "ci-github-app-id-private-key": byAppId(filePath(), "The private key of one App."),
  "ci-github-app-id-name": byAppId(text("NAME"), "The name of one App. Its overall check is `CONCLUSION (NAME)`."),
  "ci-github-api-url": defaulted(
    url("https", "http"),
    "https://api.github.com",
    "Where GitHub's API is. For GitHub Enterprise Server, it is `https://HOST/api/v3`.",
  ),
  "ci-github-jwt-validity-period": defaulted(
    integer("SECONDS", 1),
    600,
    "How long a token that is signed with an App's key is valid. GitHub allows ten minutes at most.",
  ),
  "ci-github-builds-aggregate-report": defaulted(
    integer("COUNT"),
    0,
    "A commit with more builds than this gets only the overall check. 0: no limit.",
  ),
  "ci-github-max-jobs-per-window": defaulted(
    integer("COUNT"),
    0,
    "How many commits an installation is expected to build in an hour. They share its rate limit. 0: one may use it all.",
  ),
} satisfies OptionTable;
