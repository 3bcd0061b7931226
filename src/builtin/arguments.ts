import { messageOf } from "../platform/errors/message.js";

export const RESULT_URL_OPTION = { "result-url": { type: "string" } } as const;

/** Ends the value of `--result-url` with a slash, so that a path can be appended to it. */
export const withTrailingSlash = (url: string | undefined): string | undefined => url?.replace(/\/?$/, "/");

/** Runs a check that parses a handler's arguments. If it throws, the one problem is its error after the usage line. */
export function checkWithUsage<Problems>(usage: string, check: () => Problems): Problems | string[] {
  try {
    return check();
  } catch (error) {
    return [`${usage}: ${messageOf(error)}`];
  }
}
