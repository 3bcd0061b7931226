import { defaulted, type OptionTable, optional } from "../option.js";
import { bytes, directoryPath, text } from "../value-types.js";

export const bindistOptions = {
  "bindist-root": optional(directoryPath, "The directory of binary packages, served under `/-/bindist/`."),
  "bindist-url": optional(text("URL"), "Where another server serves that directory. Pages then link there."),
  "bindist-max-unpacked-size": defaulted(bytes, 4 * 1024 ** 3, "The most that one upload may unpack to."),
} satisfies OptionTable;
