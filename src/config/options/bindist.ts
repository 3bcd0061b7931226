import { type OptionTable, optional } from "../option.js";
import { directoryPath, text } from "../value-types.js";

export const bindistOptions = {
  "bindist-root": optional(directoryPath, "The directory of binary packages."),
  "bindist-url": optional(text("URL"), "Where that directory is served."),
} satisfies OptionTable;
