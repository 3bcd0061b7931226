import { type OptionTable, optional } from "../option.js";
import { filePath, url } from "../value-types.js";

export const gitlabOptions = {
  "ci-gitlab-url": optional(url("https", "http"), "The root URL of a GitLab server. Turns on `?ci-gitlab`."),
  "ci-gitlab-token-file": optional(filePath(), "Holds its access token, with the scope `api`."),
  "ci-gitlab-webhook-secret-file": optional(filePath(), "Holds the secret token that its webhooks carry."),
} satisfies OptionTable;
