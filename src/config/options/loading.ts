import { list, type OptionTable } from "../option.js";
import { text } from "../value-types.js";

export const loadingOptions = {
  "ci-repository-allow": list(text("LOCATION"), "Where a CI request's repository may be. Unset: any public address."),
} satisfies OptionTable;
