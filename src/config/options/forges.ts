import { list, multimap, type OptionTable } from "../option.js";
import { text } from "../value-types.js";

export const forgeOptions = {
  "ci-forge-share": list(
    text("LOCATION"),
    "Private repositories that builds of the forge's other private repositories may read, unless they are forks.",
  ),
  "ci-forge-publish": multimap(
    "TOKEN",
    text("LOCATION"),
    "Repositories whose version tags are published when they build green, under the name of this token.",
  ),
} satisfies OptionTable;
