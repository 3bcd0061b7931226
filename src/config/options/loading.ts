import { defaulted, list, type OptionTable } from "../option.js";
import { bytes, count, integer, text } from "../value-types.js";

export const loadingOptions = {
  "ci-repository-allow": list(
    text("LOCATION"),
    "Where a CI request's repository, its redirects and its submodules may be. Unset: any public address.",
  ),
  "ci-fetch-timeout": defaulted(integer("SECONDS", 1), 300, "How long `builtin:load` may take to read a repository."),
  "ci-fetch-max-size": defaulted(bytes, 512 * 1024 ** 2, "The most that `builtin:load` downloads for one request."),
  "ci-max-packages": defaulted(count, 1000, "The most package versions that one request may queue."),
} satisfies OptionTable;
