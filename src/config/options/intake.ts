import { defaulted, list, map, multimap, type OptionTable, optional } from "../option.js";
import { bytes, choice, directoryPath, mailAddress, pathOrBuiltin, seconds, text } from "../value-types.js";

export const DEFAULT_MAX_SIZE = 10485760;

const form = pathOrBuiltin("FILE");
const handler = pathOrBuiltin("PROGRAM");

export const intakeOptions = {
  "submit-data": optional(directoryPath, "Turns on `?submit`, and holds one directory for each submission."),
  "submit-temp": optional(directoryPath, "Staging, on the same file system. Unset: `.tmp` in `submit-data`."),
  "submit-max-size": defaulted(bytes, DEFAULT_MAX_SIZE, "The largest request body."),
  "submit-form": optional(form, "An XHTML fragment to show as the form, or `builtin:default`."),
  "submit-email": optional(mailAddress, "Gets each submission's manifests."),
  "submit-handler": optional(handler, "A program or `builtin:NAME` that is given each submission."),
  "submit-handler-argument": list(text(), "One argument, passed before the directory."),
  "submit-handler-timeout": optional(seconds, "The handler's process group is killed after this long."),

  "ci-data": optional(directoryPath, "Turns on `?ci`, and holds one directory for each request."),
  "ci-temp": optional(directoryPath, "Staging, on the same file system. Unset: `.tmp` in `ci-data`."),
  "ci-max-size": defaulted(bytes, 65536, "The largest request body."),
  "ci-form": optional(form, "An XHTML fragment to show as the form, or `builtin:default`."),
  "ci-email": optional(mailAddress, "Gets each request's manifests."),
  "ci-email-subject": defaulted(
    choice("reference", "repository"),
    "reference",
    "What that mail's subject names. Upstream 0.17 names the reference, and 0.18 the repository.",
  ),
  "ci-handler": optional(handler, "A program or `builtin:NAME` that is given each request."),
  "ci-handler-argument": list(text(), "One argument, passed before the directory."),
  "ci-handler-timeout": optional(seconds, "The handler's process group is killed after this long."),

  "upload-data": map("TYPE", directoryPath, "Turns on `?upload=TYPE`, and holds one directory for each upload."),
  "upload-temp": map("TYPE", directoryPath, "Staging, on the same file system. Unset: `.tmp` in `upload-data`."),
  "upload-max-size": {
    ...map("TYPE", bytes, "The largest request body."),
    shownDefault: String(DEFAULT_MAX_SIZE),
  },
  "upload-email": map("TYPE", mailAddress, "Gets each upload's manifests."),
  "upload-handler": map("TYPE", handler, "A program or `builtin:NAME` that is given each upload."),
  "upload-handler-argument": multimap("TYPE", text(), "One argument, passed before the directory."),
  "upload-handler-timeout": map("TYPE", seconds, "The handler's process group is killed after this long."),
} satisfies OptionTable;
