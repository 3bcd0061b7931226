import { Refusal } from "../../platform/errors/refusal.js";
import type { Feature } from "../feature.js";

/** Without `build-config`, build requests get a 501 as they do upstream. They would otherwise get the front page. */
export function start(): Feature {
  const refuse = (): Promise<void> => Promise.reject(new Refusal(501, "not implemented"));
  return {
    functions: {
      "build-task": refuse,
      "build-credentials": refuse,
      "build-log": refuse,
      "build-result": refuse,
      "build-force": refuse,
      "ci-cancel": refuse,
    },
  };
}
