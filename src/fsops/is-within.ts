import path from "node:path";

/**
 * Whether `file` is `directory` or lies below it, going by the names alone: links are not resolved. The paths are
 * both absolute, or both relative to a root that is written as `.` or as an empty string.
 */
export const isWithin = (file: string, directory: string): boolean =>
  directory === "" || directory === "." || `${file}/`.startsWith(path.join(directory, "/"));
