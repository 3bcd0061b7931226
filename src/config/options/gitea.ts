import { type OptionTable, optional } from "../option.js";
import { filePath, url } from "../value-types.js";

export const giteaOptions = {
  "ci-gitea-url": optional(url("https", "http"), "The root URL of a Gitea or Forgejo server. Turns on `?ci-gitea`."),
  "ci-gitea-token-file": optional(filePath(), "Holds its access token, with the scope `write:repository`."),
  "ci-gitea-webhook-secret-file": optional(filePath(), "Holds the secret that its webhooks are signed with."),
} satisfies OptionTable;
